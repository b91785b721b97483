"""The rendered and thumbnail resources: pictures of images, or else encapsulated documents as they are.

This module loads without numpy and Pillow. `pictures`, which needs them, is imported only when they are
there.
"""

from collections.abc import Iterator, Sequence

from xcwado.backends.folder.representations.base import (
    InstanceRefusal,
    Omissions,
    Representation,
    RepresentationPart,
    RepresentationRequest,
    multipart,
    open_data_set,
    single_part,
)
from xcwado.backends.folder.representations.frames import frame_numbers
from xcwado.backends.folder.stored import StoredInstance, url_path
from xcwado.dicom.pixels.decoding import installed
from xcwado.dicomweb.documents import EncapsulatedDocument, document_in
from xcwado.dicomweb.media import Offer, acceptable
from xcwado.dicomweb.rendering import RenderOptions, Viewport, choose_format, parse_options
from xcwado.refusal import Refusal

_THUMBNAIL = Viewport(128, 128)
_NO_DOCUMENT = "it holds no document"


def represent(request: RepresentationRequest) -> Representation:
    resource = request.resource
    options = parse_options(request.parameters)
    *_, level, listed, _ = resource.path.split("/")
    numbers = frame_numbers(listed) if level == "frames" else []
    if resource.kind == "thumbnail":
        return _pictures(request, numbers[:1], options._replace(viewport=options.viewport or _THUMBNAIL))
    try:
        return _pictures(request, numbers, options)
    except Refusal as refusal:
        if refusal.status == 406 and not numbers and (documents := _documents(request)):
            return documents
        raise


def _pictures(request: RepresentationRequest, numbers: list[int], options: RenderOptions) -> Representation:
    resource, thumbnail = request.resource, request.resource.kind == "thumbnail"
    picture_format = choose_format(
        request.accept, not thumbnail and (not resource.instance or len(numbers) > 1)
    )
    if not (installed("numpy") and installed("PIL")):
        raise Refusal(406, "the source cannot render until xcwado[images] is installed there")
    from xcwado.backends.folder.representations.pictures import FrameRenderer

    renderer = FrameRenderer(request, numbers, options, picture_format)
    return renderer.thumbnail() if thumbnail else renderer.rendered()


def _document_offer(request: RepresentationRequest, document: EncapsulatedDocument) -> Offer | None:
    """How to send a document, if its type is acceptable. For a study or series it is always multipart."""
    offers = acceptable(request.accept, (Offer(document.media_type, framed) for framed in (False, True)))
    if not offers:
        return None
    return offers[0][1] if request.resource.instance else Offer(document.media_type, True)


def _document_pieces(
    request: RepresentationRequest, instance: StoredInstance, document: EncapsulatedDocument
) -> Iterator[bytes]:
    with open_data_set(instance, request.limits) as data:
        yield from data.pieces(document.element)


def _document_parts(
    request: RepresentationRequest, instances: Sequence[StoredInstance]
) -> Iterator[RepresentationPart]:
    for instance in instances:
        with open_data_set(instance, request.limits) as data:
            document = document_in(data)
        if document is None:
            raise InstanceRefusal(instance, Refusal(406, _NO_DOCUMENT))
        path = url_path(instance)
        pieces = _document_pieces(request, instance, document)
        yield RepresentationPart(
            document.media_type, pieces, path and f"{path}/rendered", document.element.length
        )


def _documents(request: RepresentationRequest) -> Representation | None:
    """The instances' encapsulated documents, each its own rendering (PS3.18 8.7.4). None if there is none."""
    omissions, seen = Omissions(request), False
    first: tuple[EncapsulatedDocument, Offer] | None = None

    def can_be_sent(instance: StoredInstance) -> bool:
        nonlocal first, seen
        with open_data_set(instance, request.limits) as data:
            document = document_in(data)
        if document is None:
            omissions.add(_NO_DOCUMENT)
            return False
        seen = True
        if (offer := _document_offer(request, document)) is None:
            omissions.add(f"the source gives its document only as {document.media_type}")
            return False
        first = first or (document, offer)
        return True

    instances = omissions.select(can_be_sent)
    if not seen:
        return None
    if first is None:
        raise omissions.error
    document, offer = first
    if offer.multipart:
        return Representation(
            *multipart(offer.media_type, _document_parts(request, instances)), instances, omissions.warning
        )
    pieces = _document_pieces(request, instances[0], document)
    return single_part(RepresentationPart(offer.media_type, pieces, "", document.element.length), instances)
