"""Asking one source for headers of one study, under audit records. No reply leaves the node."""

import json
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from xcwado.audit.events import MINOR_FAILURE, SERIOUS_FAILURE, SUCCESS, AuditedPatient, TransferEvent
from xcwado.audit.spool import PendingRecord
from xcwado.backends.base import BackendHead, Retrieval
from xcwado.backends.describing import describing_retrieval
from xcwado.backends.survey.reader import SourceReader
from xcwado.config.settings import Limits
from xcwado.dicom import tags
from xcwado.dicom.header import Patient
from xcwado.dicomweb.metadata import header_of
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.search.results import Result, text_of
from xcwado.dicomweb.uri import Resource
from xcwado.gateway.context import RequestContext
from xcwado.manifests.descriptions import DESCRIBED
from xcwado.refusal import malformed, too_many_patients
from xcwado.xds.wia.destinations import Destination, ManifestRouter
from xcwado.xds.wia.header_parsers import HeaderParser, InstanceParser, MetadataParser

_PARSERS: Mapping[str, Callable[[BackendHead, Limits], HeaderParser]] = {
    "metadata": MetadataParser,
    "instances": InstanceParser,
}
_PURPOSE = "headers were read to answer a search"
_INTERRUPTED = "the process stopped while it read headers to answer a search"
_MAX_SOP_CLASSES = 64  # in one record; further ones are counted as unknown


class _ReadHeader(NamedTuple):
    """One instance's header. `text` is what a search may use of it, as DICOM JSON."""

    uid: str
    sop_class: str
    patient: Patient | None
    text: str


class _Record(NamedTuple):
    """One patient's record in the making, with the number of headers read of each SOP class."""

    pending: PendingRecord
    event: TransferEvent
    counts: Counter[str]


class HeaderRequests:
    """The requests that one search makes to one destination for one study's headers.

    They are recorded as "DICOM Instances Accessed", once for each patient that the headers name, and else for
    the `registered` one. Making it drafts the first record, or raises SpoolFull. `close` commits them all.
    """

    def __init__(
        self,
        context: RequestContext,
        router: ManifestRouter,
        destination: Destination,
        study: str,
        registered: AuditedPatient,
    ) -> None:
        self._context, self._router, self._destination, self._study = context, router, destination, study
        self._unread: set[str] = set()
        self._records: dict[object, _Record] = {}  # by `Patient.identity`
        backend = router.backend(destination, Resource.at(study).below("metadata"), {})
        access = replace(
            context.access_facts(backend.target, "RAD-129", backend),
            upstream=backend.party or context.config.party,
            transferred=False,
            accessed=True,
        )
        self._event = TransferEvent(access, SERIOUS_FAILURE, _INTERRUPTED, registered, inferred=True)
        self._first_pending = context.node.trail.reserve()
        self._first_pending.begin(self._event)

    def close(self) -> None:
        outcome = SUCCESS if not self._unread else MINOR_FAILURE if self._records else SERIOUS_FAILURE
        description = f"{_PURPOSE}; {len(self._unread)} did not come" if self._unread else _PURPOSE
        for pending, event, counts in self._records.values() or [(self._first_pending, self._event, {})]:
            pending.commit(
                replace(event, outcome=outcome, description=description, counts=(*counts.items(),))
            )

    async def read(
        self,
        kind: str,
        series: str,
        instances: list[str],
        take: Callable[[Mapping[str, str]], Awaitable[None]],
    ) -> None:
        """Request the "metadata" of these instances, or one of them as "instances".

        Raises Refusal or SpoolFull. `take` gets the headers as they come, as JSON text by SOP Instance UID.
        """
        context, wanted = self._context, frozenset(instances)
        resource = Resource.at(self._study, series, instances[0] if len(instances) == 1 else "")
        backend = self._router.backend(self._destination, resource, {series: wanted})
        retrieval = Retrieval(backend.target, context.fields, context.request_id, context.via)
        self._unread |= wanted
        reader = SourceReader(backend)
        try:
            head = await reader.request(describing_retrieval(retrieval, kind))
            parser = _PARSERS[kind](head, context.config.settings.limits)
            while not parser.done:
                parse = partial(self._parse, parser, wanted, *await reader.read())
                if headers := await context.node.runtime.in_thread(parse):
                    self._count(headers)
                    await take({header.uid: header.text for header in headers})
        except MultipartError as error:
            raise malformed(error) from None
        finally:
            reader.close()

    def _parse(
        self, parser: HeaderParser, wanted: frozenset[str], data: bytes, last: bool
    ) -> list[_ReadHeader]:
        """A header of another study is left out, since it may be another patient's."""
        return [
            _ReadHeader(uid, _uid(header, tags.SOP_CLASS), header_of(header).patient, _described(header))
            for header in parser.feed(data, last)
            if (uid := _uid(header, tags.SOP_INSTANCE)) in wanted and _uid(header, tags.STUDY) == self._study
        ]

    def _count(self, headers: list[_ReadHeader]) -> None:
        for header in headers:
            counts = self._record_for(header.patient).counts
            if header.uid in self._unread:
                self._unread.remove(header.uid)
                has_room = header.sop_class in counts or len(counts) < _MAX_SOP_CLASSES
                counts[header.sop_class if has_room else ""] += 1

    def _record_for(self, patient: Patient | None) -> _Record:
        identity, limit = patient and patient.identity, self._context.config.settings.limits.patients
        if identity not in self._records:
            if len(self._records) >= limit:
                raise too_many_patients(limit)
            event = self._event
            if patient is not None:
                event = replace(event, patient=AuditedPatient(*patient), inferred=False)
            pending = self._context.node.trail.reserve_another() if self._records else self._first_pending
            self._records[identity] = _Record(pending, event, Counter())
            pending.draft(event)
        return self._records[identity]


def _described(header: Result) -> str:
    kept = {tag: attribute for tag, attribute in header.items() if int(tag, 16) in DESCRIBED}
    return json.dumps(kept, separators=(",", ":"))


def _uid(header: Result, tag: int) -> str:
    return text_of(header, f"{tag:08X}")
