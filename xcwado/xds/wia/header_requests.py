"""Asking one source for headers of one study, under one audit record. No reply leaves the node."""

import json
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from functools import partial

from msgspec.structs import replace

from xcwado.audit.events import MINOR_FAILURE, SERIOUS_FAILURE, SUCCESS, AuditedPatient, TransferEvent
from xcwado.backends.base import BackendHead, Retrieval
from xcwado.backends.survey.reader import SourceReader
from xcwado.config.settings import Limits
from xcwado.dicom import tags
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.search.results import Result, text_of
from xcwado.dicomweb.uri import Resource
from xcwado.gateway.context import RequestContext
from xcwado.refusal import malformed
from xcwado.xds.wia.destinations import Destination, ManifestRouter
from xcwado.xds.wia.header_parsers import HeaderParser, InstanceParser, MetadataParser

_FORMS: Mapping[str, tuple[bytes, Callable[[BackendHead, Limits], HeaderParser]]] = {
    "metadata": (b"application/dicom+json", MetadataParser),
    "instances": (b'multipart/related; type="application/dicom"; transfer-syntax=*', InstanceParser),
}
_ABOUT_THE_CALLERS_REPLY = (b"accept", b"range", b"if-")
_PURPOSE = "headers were read to answer a search"
_INTERRUPTED = "the process stopped while it read headers to answer a search"
_MAX_SOP_CLASSES = 64  # in one record; further ones are counted as unknown


class HeaderRequests:
    """The requests that one search makes to one destination for one study's headers.

    Making it drafts their record, as "DICOM Instances Accessed", or raises SpoolFull. `close` commits it.
    """

    def __init__(
        self,
        context: RequestContext,
        router: ManifestRouter,
        destination: Destination,
        study: str,
        patient: AuditedPatient,
    ) -> None:
        self._context, self._router, self._destination, self._study = context, router, destination, study
        self._unread: set[str] = set()
        self._counts: Counter[str] = Counter()
        backend = router.backend(destination, Resource.at(study).below("metadata"), {})
        access = replace(
            context.access_facts(backend.target, "RAD-129", backend),
            upstream=backend.party or context.config.party,
            transferred=False,
            accessed=True,
        )
        self._event = TransferEvent(access, SERIOUS_FAILURE, _INTERRUPTED, patient, inferred=True)
        self._pending = context.node.trail.reserve()
        self._pending.begin(self._event)

    def close(self) -> None:
        outcome = SUCCESS if not self._unread else MINOR_FAILURE if self._counts else SERIOUS_FAILURE
        description = f"{_PURPOSE}; {len(self._unread)} did not come" if self._unread else _PURPOSE
        counts = tuple(self._counts.items())
        self._pending.commit(replace(self._event, outcome=outcome, description=description, counts=counts))

    async def read(
        self,
        kind: str,
        series: str,
        instances: list[str],
        take: Callable[[Mapping[str, str]], Awaitable[None]],
    ) -> None:
        """Request the "metadata" of these instances, or one of them as "instances". Raises Refusal.

        `take` gets the headers as they come, as JSON text by SOP Instance UID.
        """
        context, (accept, new_parser) = self._context, _FORMS[kind]
        resource = Resource.at(self._study, series, instances[0] if len(instances) == 1 else "")
        if kind == "metadata":
            resource = resource.below(kind)
        wanted = frozenset(instances)
        backend = self._router.backend(self._destination, resource, {series: wanted})
        fields = {
            n: v for n, v in context.request.fields.items() if not n.startswith(_ABOUT_THE_CALLERS_REPLY)
        }
        target = backend.target._replace(query=b"", source_query=b"")
        self._unread |= wanted
        retrieval = Retrieval(target, fields | {b"accept": [accept]}, context.request_id, context.via)
        reader = SourceReader(backend)
        try:
            parser = new_parser(await reader.request(retrieval), context.config.settings.limits)
            while not parser.done:
                parse = partial(self._parse, parser, wanted, *await reader.read())
                if headers := await context.node.runtime.in_thread(parse):
                    self._count({uid: sop_class for uid, sop_class, _ in headers})
                    await take({uid: text for uid, _, text in headers})
        except MultipartError as error:
            raise malformed(error) from None
        finally:
            reader.close()

    def _parse(
        self, parser: HeaderParser, wanted: frozenset[str], data: bytes, last: bool
    ) -> list[tuple[str, str, str]]:
        """The UID, SOP class and text of each header. One of another study may be another patient's."""
        return [
            (uid, _uid(header, tags.SOP_CLASS), json.dumps(header, separators=(",", ":")))
            for header in parser.feed(data, last)
            if (uid := _uid(header, tags.SOP_INSTANCE)) in wanted and _uid(header, tags.STUDY) == self._study
        ]

    def _count(self, classes: Mapping[str, str]) -> None:
        for uid in classes.keys() & self._unread:
            self._unread.remove(uid)
            known = classes[uid] in self._counts or len(self._counts) < _MAX_SOP_CLASSES
            self._counts[classes[uid] if known else ""] += 1


def _uid(header: Result, tag: int) -> str:
    return text_of(header, f"{tag:08X}")
