"""Audit events to a FHIR server, as batch Bundles over HTTPS (ITI-20's FHIR Feed option)."""

import msgspec

from xcwado.audit import dicom_xml
from xcwado.audit.events import Record
from xcwado.audit.fhir import audit_event
from xcwado.config.settings import MIB, BaseUrl, Limits
from xcwado.net import retry_after
from xcwado.net.errors import Cause, LinkError
from xcwado.net.runtime import Runtime
from xcwado.net.side_client import SideClient
from xcwado.net.tls import TlsContext

_BUNDLE_RECORDS = 50
_MAX_REPLY_BYTES = 4 * MIB
_FHIR_JSON = "application/fhir+json"
_HEADERS = {"Content-Type": _FHIR_JSON, "Accept": _FHIR_JSON, "Prefer": "return=minimal"}


class _Response(msgspec.Struct):
    status: str


class _Entry(msgspec.Struct):
    response: _Response


class _BatchResponse(msgspec.Struct):
    entry: list[_Entry] = []


class FeedLink:
    """A RepositoryLink for a FHIR server. The server answers for each event, so `send` itself confirms.

    A Bundle that is refused as too large is sent again in halves.
    """

    def __init__(self, runtime: Runtime, url: BaseUrl, tls: TlsContext | None, limits: Limits) -> None:
        self._clock, self._url, self._limits = runtime.clock, url, limits
        self._client = SideClient(runtime, url.address, tls, limits)
        self._bundle_records = _BUNDLE_RECORDS

    async def open(self) -> None:
        """Do nothing: the first request connects."""

    async def send(self, records: list[Record]) -> None:
        start = 0
        while batch := records[start : start + self._bundle_records]:
            try:
                await self._send_bundle(batch)
                start += len(batch)
            except LinkError as error:
                if error.cause is not Cause.TOO_LARGE or len(batch) == 1:
                    raise
                self._bundle_records = len(batch) // 2

    async def _send_bundle(self, batch: list[Record]) -> None:
        entries = [
            {"resource": audit_event(message), "request": {"method": "POST", "url": "AuditEvent"}}
            for record in batch
            for message in dicom_xml.encode(record, self._limits.record_bytes)
        ]
        bundle = msgspec.json.encode({"resourceType": "Bundle", "type": "batch", "entry": entries})
        response = await self._client.fetch(
            str(self._url),
            _HEADERS,
            bundle,
            seconds=self._limits.silence_seconds,
            max_bytes=_MAX_REPLY_BYTES,
            read_errors=False,
        )
        if response.status != 200:
            raise self._refusal(response.status, response.retry_after)
        _check_accepted(response.body, len(entries))

    def _refusal(self, status: int, retry_header: str) -> LinkError:
        cause = Cause.TOO_LARGE if status == 413 else Cause.UNUSABLE_ANSWER
        error = LinkError("http", f"it answered {status} to a batch of AuditEvents", cause)
        if status in retry_after.ASKS_TO_WAIT:
            asked = retry_after.seconds_to_wait(retry_header, self._clock.seconds())
            error.wait_seconds = asked or 0
        return error

    async def confirm(self) -> None:
        """Do nothing: `send` has left nothing unconfirmed."""

    def close(self) -> None:
        self._client.close()


def _check_accepted(reply: bytes, sent: int) -> None:
    try:
        statuses = [entry.response.status for entry in msgspec.json.decode(reply, type=_BatchResponse).entry]
    except (ValueError, msgspec.DecodeError, RecursionError):
        raise LinkError("http", "its answer is not a FHIR batch response") from None
    if len(statuses) != sent:
        raise LinkError("http", f"it answered for {len(statuses)} of {sent} AuditEvents")
    for status in statuses:
        if not status.startswith("2"):
            code = status[:3] if status[:3].isdecimal() else "no status"
            raise LinkError("http", f"it refused an AuditEvent with {code}")
