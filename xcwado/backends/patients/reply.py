"""Making sure that the head of an upstream's reply names the patients, whenever its body will not.

An archive is asked for the metadata first. A gateway may name the patients in X-Patient headers, which are
written and read here, so it is asked nothing more until its reply has come. A reply is never paused for a
look-up, since it could occupy the very thread or transfer that the look-up needs: a small one is buffered
meanwhile, and a large one is dropped and requested again.
"""

import re
from collections.abc import Sequence
from urllib.parse import parse_qsl, urlencode

from twisted.internet.defer import Deferred

from xcwado.backends.base import BackendHead, HeaderObserver, Opener, ReplyContent, Retrieval, Sink
from xcwado.backends.describing import describing_kinds
from xcwado.backends.patients.lookup import UpstreamPatients
from xcwado.backends.streams import ForwardingStream
from xcwado.dicom.header import Patient
from xcwado.dicomweb.datasets import is_metadata
from xcwado.dicomweb.media import DICOM, parse_media_type, part_type
from xcwado.net.http1 import Fields
from xcwado.net.runtime import start_task
from xcwado.refusal import Refusal

PATIENT_HEADER = b"X-Patient"
MAX_KEPT_BYTES = 1024 * 1024  # of a body that is buffered during a look-up

_MAX_HEADER_BYTES = 2048  # of all X-Patient lines; a proxy may allow a reply only 4 KiB of headers
_KINDS_WITHOUT_HEADERS = frozenset({"frames", "bulkdata", "rendered", "thumbnail"})
# A body, or a part after its headers, that begins as a DICOM file does.
_DICOM_FILE = re.compile(rb"(?:\A|\n\r?\n).{128}DICM", re.DOTALL)
_SNIFFED_BYTES = 4096
_USUAL_TYPE = b'multipart/related; type="application/dicom"'


class ReplyWithPatients(ForwardingStream):
    """A Stream of an upstream's reply, whose head has `contents` if the body has no DICOM headers.

    If the upstream will not say who the patient is, `contents` has one item with no patient.
    """

    _observer: HeaderObserver | None = None
    _contents: Sequence[ReplyContent] = ()
    _asked_for_metadata = False
    _failure: Refusal | None = None  # of the request for metadata
    _task: Deferred[None] | None = None
    _head: BackendHead | None = None  # while it is held back
    _buffer: bytearray | None = None  # the body that has come meanwhile; None if it grew too large
    _buffer_is_last = _sniffing = False

    def __init__(self, patients: UpstreamPatients, send: Opener, retrieval: Retrieval, sink: Sink) -> None:
        super().__init__(sink)
        self._patients, self._send, self._retrieval = patients, send, retrieval

    def start(self) -> None:
        patients, retrieval = self._patients, self._retrieval
        if retrieval.target.resource.kind not in _KINDS_WITHOUT_HEADERS:
            self._observer = patients.observer(retrieval)
        elif not patients.is_gateway:
            self._contents = patients.recall(retrieval)
            if not self._contents:
                self._task = start_task(self._look_up_first(), self.fail)
                return
        self.begin(self._send(retrieval, self))

    async def _look_up_first(self) -> None:
        self._asked_for_metadata = True
        try:
            found = await self._patients.look_up(self._retrieval, ["metadata"])
            self._contents = found if any(content.patient for content in found) else ()
        except Refusal as refusal:
            if refusal.status != 502:  # the archive is busy or slow, and more requests would not help
                raise
            self._failure = refusal
        self.begin(self._send(self._retrieval, self))

    def reply_started(self, head: BackendHead) -> None:
        kind = self._retrieval.target.resource.kind
        if kind in _KINDS_WITHOUT_HEADERS and head.status != 204:
            self._head, self._buffer = head, bytearray()
            self._name_patients(head)
        elif kind == "instances" and head.status != 204 and not _promises_headers(head.content_type):
            # It may be bulk data or pictures, but some archives label DICOM as plain bytes, or not at all.
            self._head, self._buffer, self._sniffing = head, bytearray(), True
        else:
            super().reply_started(head._replace(observer=self._observer) if self._observer else head)

    def reply_data(self, data: bytes, last: bool) -> None:
        head, buffer = self._head, self._buffer
        if head is None or buffer is None:
            super().reply_data(data, last)
            return
        buffer += data
        self._buffer_is_last = last
        if self._sniffing and _DICOM_FILE.search(buffer, 0, _SNIFFED_BYTES):
            self._release(head._replace(observer=self._observer))
        elif self._sniffing and (last or len(buffer) >= _SNIFFED_BYTES):
            self._name_patients(head)
        elif len(buffer) > MAX_KEPT_BYTES and not last and self.stream is not None:
            self._buffer = None
            self.stream.stopProducing()

    def _name_patients(self, head: BackendHead) -> None:
        patients, self._sniffing = self._patients, False
        told = read_patient_headers(head.fields) if patients.is_gateway else ()
        if contents := told or self._contents or patients.recall(self._retrieval):
            self._release(head._replace(contents=contents))
        else:
            self._task = start_task(self._look_up_late(head), self.fail)

    async def _look_up_late(self, head: BackendHead) -> None:
        contents = await self._patients.look_up(self._retrieval, self._lookup_kinds())
        if not contents and self._failure is not None:
            raise self._failure
        unknown = ReplyContent(None, "", 1 if self._retrieval.target.resource.instance else 0, inferred=True)
        self._contents = contents or (unknown,)
        if self._buffer is None:
            self.begin(self._send(self._retrieval, self))
        else:
            self._release(head._replace(contents=self._contents))

    def _lookup_kinds(self) -> Sequence[str]:
        if self._asked_for_metadata:
            return ["instances"]
        return describing_kinds(self._retrieval.target.resource, is_gateway=self._patients.is_gateway)

    def _release(self, head: BackendHead) -> None:
        buffer, self._head, self._buffer, self._sniffing = self._buffer, None, None, False
        super().reply_started(head)
        if buffer or self._buffer_is_last:
            super().reply_data(bytes(buffer or b""), self._buffer_is_last)

    def end(self) -> Sink | None:
        sink, task, self._task, self._head = super().end(), self._task, None, None
        if task is not None:
            task.cancel()
        return sink


def _promises_headers(content_type: bytes) -> bool:
    if content_type.startswith(_USUAL_TYPE):  # which saves most replies a parse
        return True
    media = parse_media_type(content_type.decode("latin-1"))
    return part_type(media) == DICOM or is_metadata(media)


def patient_headers(contents: Sequence[ReplyContent]) -> list[tuple[bytes, bytes]]:
    """The X-Patient headers by which a responding gateway tells the next one whose pixels it sends.

    There is one for each of `contents`, encoded as a form. If they would be too long there are none, never
    only some.
    """
    lines, size = [], 0
    for patient, sop_class, instances, _, shown in contents:
        facts = {
            **(patient._asdict() if patient else {}),
            "sop_class": sop_class,
            "instances": str(instances),
            **({"series": shown[0], "instance": shown[1]} if shown else {}),
        }
        value = urlencode({name: text for name, text in facts.items() if text}, errors="replace").encode()
        size += len(PATIENT_HEADER) + len(value)
        if size > _MAX_HEADER_BYTES:
            return []
        lines.append((PATIENT_HEADER, value))
    return lines


def read_patient_headers(fields: Fields) -> tuple[ReplyContent, ...]:
    """The contents that a gateway's X-Patient headers give; empty if absent or unreadable."""
    text = b",".join(fields.get(PATIENT_HEADER.lower(), ()))  # as a proxy may join the lines
    if not text or len(text) > 2 * _MAX_HEADER_BYTES:
        return ()
    contents = []
    for line in text.decode("latin-1").split(","):
        facts = dict(parse_qsl(line.strip()))
        count = facts.get("instances", "")
        if not (count.isascii() and count.isdigit() and len(count) < 10):
            return ()
        patient = Patient(*(facts.get(name, "") for name in Patient._fields))
        named = patient if patient.id or patient.name else None
        shown = (facts["series"], facts["instance"]) if "series" in facts and "instance" in facts else None
        contents.append(
            ReplyContent(named, facts.get("sop_class", ""), int(count), inferred=True, shown=shown)
        )
    return tuple(contents)
