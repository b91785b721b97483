"""The attributes of a study, a series or an instance, as DICOM JSON or as Native DICOM Model XML."""

from collections.abc import Iterator

from xcwado.backends.folder.answer import Answer, Part, Question, multipart, opened, path_of
from xcwado.backends.folder.stored import Instance
from xcwado.dicomweb.dataset.json_model import JsonWriter
from xcwado.dicomweb.dataset.reader import DataSet
from xcwado.dicomweb.dataset.xml_model import write_xml
from xcwado.dicomweb.negotiation import Offer, acceptable
from xcwado.dicomweb.syntaxes import EXPLICIT
from xcwado.refusal import Refusal

_JSON, _XML = "application/dicom+json", "application/dicom+xml"
_OFFERS = (Offer(_JSON, False), Offer("application/json", False), Offer(_XML, True))


def _json(question: Question) -> Iterator[bytes]:
    writer = JsonWriter()
    for number, instance in enumerate(question.instances):
        yield b"," if number else b"["
        with opened(instance) as file:
            yield from writer.write(DataSet(file, question.limits.dicom_depth), path_of(instance))
    yield b"]"


def _xml(question: Question, instance: Instance) -> Iterator[bytes]:
    with opened(instance) as file:
        yield from write_xml(DataSet(file, question.limits.dicom_depth), path_of(instance))


def answer(question: Question) -> Answer:
    for _, offer in acceptable(question.accept, _OFFERS):
        if not offer.multipart:
            return Answer(offer.media_type, _json(question), question.instances)
        parts = (Part(f"{_XML}; transfer-syntax={EXPLICIT}", _xml(question, i)) for i in question.instances)
        return Answer(*multipart(_XML, parts), question.instances)
    raise Refusal(406, f'the source gives metadata as {_JSON}, or as multipart/related; type="{_XML}"')
