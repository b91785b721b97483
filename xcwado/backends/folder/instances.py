"""Studies, series and instances as DICOM."""

from collections.abc import Iterator
from functools import partial

from xcwado.backends.folder.answer import Answer, Part, Question, is_plain_uid, multipart, opened, path_of
from xcwado.backends.folder.stored import Instance
from xcwado.dicomweb.media import DICOM
from xcwado.net.records import CHUNK_BYTES


def _stored(instance: Instance) -> Iterator[bytes]:
    with opened(instance) as file:
        yield from iter(partial(file.read, CHUNK_BYTES), b"")


def _part(instance: Instance) -> Part:
    syntax = f"; transfer-syntax={instance.transfer_syntax}" if is_plain_uid(instance.transfer_syntax) else ""
    return Part(DICOM + syntax, _stored(instance), path_of(instance), instance.version.size)


def answer(question: Question) -> Answer:
    return Answer(*multipart(DICOM, map(_part, question.instances)), question.instances, self_describing=True)
