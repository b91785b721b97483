"""The metadata resource: the attributes of instances, as DICOM JSON or as Native DICOM Model XML."""

from collections.abc import Iterator, Sequence

from xcwado.backends.folder.representations.base import (
    Omissions,
    Representation,
    RepresentationPart,
    RepresentationRequest,
    multipart,
    open_data_set,
)
from xcwado.backends.folder.stored import StoredInstance, url_path
from xcwado.dicom.dataset.json_model import JsonWriter
from xcwado.dicom.dataset.reader import DataSetWalk
from xcwado.dicom.dataset.xml_model import write_xml
from xcwado.dicom.syntaxes import EXPLICIT
from xcwado.dicomweb.media import Offer, acceptable
from xcwado.refusal import Refusal

_JSON, _XML = "application/dicom+json", "application/dicom+xml"
_OFFERS = (Offer(_JSON, False), Offer("application/json", False), Offer(_XML, True))


def _json(request: RepresentationRequest, instances: Sequence[StoredInstance]) -> Iterator[bytes]:
    writer = JsonWriter()
    for number, instance in enumerate(instances):
        yield b"," if number else b"["
        with open_data_set(instance, request.limits) as data:
            yield from writer.write(data, url_path(instance))
    yield b"]"


def _xml(request: RepresentationRequest, instance: StoredInstance) -> Iterator[bytes]:
    with open_data_set(instance, request.limits) as data:
        yield from write_xml(data, url_path(instance))


def _readable(request: RepresentationRequest) -> tuple[Sequence[StoredInstance], str]:
    """The instances to describe, and a warning about any others."""
    if not request.verify_first:
        return request.instances, ""

    def walk_through(instance: StoredInstance) -> bool:
        with open_data_set(instance, request.limits) as data:
            for _ in DataSetWalk(data):
                pass
        return True

    omissions = Omissions(request)
    if not (instances := omissions.select(walk_through)):
        raise omissions.error
    return instances, omissions.warning


def represent(request: RepresentationRequest) -> Representation:
    for _, offer in acceptable(request.accept, _OFFERS):
        instances, warning = _readable(request)
        if not offer.multipart:
            return Representation(offer.media_type, _json(request, instances), instances, warning)
        parts = (
            RepresentationPart(f"{_XML}; transfer-syntax={EXPLICIT}", _xml(request, each))
            for each in instances
        )
        return Representation(*multipart(_XML, parts), instances, warning)
    raise Refusal(406, f'the source gives metadata as {_JSON}, or as multipart/related; type="{_XML}"')
