"""The attributes of a study, a series or an instance, as DICOM JSON or as Native DICOM Model XML."""

from collections.abc import Iterator, Sequence

from xcwado.backends.folder.answer import (
    Part,
    Representation,
    RepresentationRequest,
    data_set,
    multipart,
    path_of,
)
from xcwado.backends.folder.omissions import Omissions
from xcwado.backends.folder.stored import StoredInstance
from xcwado.dicom.dataset.json_model import JsonWriter
from xcwado.dicom.dataset.reader import DataSetWalk
from xcwado.dicom.dataset.xml_model import write_xml
from xcwado.dicom.syntaxes import EXPLICIT
from xcwado.dicomweb.media import Offer, acceptable
from xcwado.refusal import Refusal

_JSON, _XML = "application/dicom+json", "application/dicom+xml"
_OFFERS = (Offer(_JSON, False), Offer("application/json", False), Offer(_XML, True))


def _json(question: RepresentationRequest, instances: Sequence[StoredInstance]) -> Iterator[bytes]:
    writer = JsonWriter()
    for number, instance in enumerate(instances):
        yield b"," if number else b"["
        with data_set(instance, question.limits) as data:
            yield from writer.write(data, path_of(instance))
    yield b"]"


def _xml(question: RepresentationRequest, instance: StoredInstance) -> Iterator[bytes]:
    with data_set(instance, question.limits) as data:
        yield from write_xml(data, path_of(instance))


def _readable(question: RepresentationRequest) -> tuple[Sequence[StoredInstance], str]:
    """The instances to describe, and a warning about any others."""
    if not question.careful:
        return question.instances, ""

    def walk_through(instance: StoredInstance) -> bool:
        with data_set(instance, question.limits) as data:
            for _ in DataSetWalk(data):
                pass
        return True

    omissions = Omissions(question)
    if not (instances := omissions.screen(walk_through)):
        raise omissions.error
    return instances, omissions.warning


def answer(question: RepresentationRequest) -> Representation:
    for _, offer in acceptable(question.accept, _OFFERS):
        instances, warning = _readable(question)
        if not offer.multipart:
            return Representation(offer.media_type, _json(question, instances), instances, warning)
        parts = (Part(f"{_XML}; transfer-syntax={EXPLICIT}", _xml(question, each)) for each in instances)
        return Representation(*multipart(_XML, parts), instances, warning)
    raise Refusal(406, f'the source gives metadata as {_JSON}, or as multipart/related; type="{_XML}"')
