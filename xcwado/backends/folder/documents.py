"""Encapsulated documents as rendered resources: each is its own rendering (PS3.18 8.7.4)."""

from collections.abc import Iterator, Sequence

from xcwado.backends.folder.answer import (
    InstanceRefusal,
    Part,
    Representation,
    RepresentationRequest,
    data_set,
    multipart,
    path_of,
)
from xcwado.backends.folder.forms import held_back
from xcwado.backends.folder.omissions import Omissions
from xcwado.backends.folder.stored import StoredInstance
from xcwado.dicomweb.documents import EncapsulatedDocument, document_in
from xcwado.dicomweb.media import Offer, acceptable
from xcwado.refusal import Refusal

_NO_DOCUMENT = "it holds no document"


def _offer(question: RepresentationRequest, document: EncapsulatedDocument) -> Offer | None:
    """Several documents are multipart however their type was asked for, as pictures are."""
    offers = acceptable(question.accept, (Offer(document.media_type, framed) for framed in (False, True)))
    if not offers:
        return None
    return offers[0][1] if question.resource.instance else Offer(document.media_type, True)


def _pieces(
    question: RepresentationRequest, instance: StoredInstance, document: EncapsulatedDocument
) -> Iterator[bytes]:
    with data_set(instance, question.limits) as data:
        yield from data.pieces(document.element)


def _parts(question: RepresentationRequest, instances: Sequence[StoredInstance]) -> Iterator[Part]:
    for instance in instances:
        with data_set(instance, question.limits) as data:
            document = document_in(data)
        if document is None:
            raise InstanceRefusal(instance, Refusal(406, _NO_DOCUMENT))
        path = path_of(instance)
        pieces = _pieces(question, instance, document)
        yield Part(document.media_type, pieces, path and f"{path}/rendered", document.element.length)


def rendered_documents(question: RepresentationRequest) -> Representation | None:
    """None if no instance has a document."""
    omissions, seen = Omissions(question), False
    first: tuple[EncapsulatedDocument, Offer] | None = None

    def can_be_sent(instance: StoredInstance) -> bool:
        nonlocal first, seen
        with data_set(instance, question.limits) as data:
            document = document_in(data)
        if document is None:
            omissions.add(_NO_DOCUMENT)
            return False
        seen = True
        if (offer := _offer(question, document)) is None:
            omissions.add(f"the source gives its document only as {document.media_type}")
            return False
        first = first or (document, offer)
        return True

    instances = omissions.screen(can_be_sent)
    if not seen:
        return None
    if first is None:
        raise omissions.error
    document, offer = first
    if offer.multipart:
        return Representation(
            *multipart(offer.media_type, _parts(question, instances)), instances, omissions.warning
        )
    length = [(b"content-length", b"%d" % document.element.length)]
    return Representation(
        offer.media_type, held_back(_pieces(question, instances[0], document)), instances, "", length
    )
