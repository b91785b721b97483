"""A server that is searched: bounded answers, and a record of each request."""

import contextlib
import secrets
import zlib
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from xcwado.audit.events import SERIOUS_FAILURE, SUCCESS, AuditedPatient, LookupEvent, Party
from xcwado.consumer.client import AllowedServers, ConsumerClient
from xcwado.consumer.finding.log import US, SearchLog
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.waiting import blocking
from xcwado.inflate import decompress
from xcwado.net.runtime import Runtime

MAX_PAGES = 1000


class ServerResponse(NamedTuple):
    status: int
    url: str  # after any redirects
    content_type: str
    warnings: list[str]
    incomplete: bool  # a gateway says so, whatever the words of its warnings
    body: bytes


class SearchServer:
    """Links and redirects lead only under its base URL. Close it when done."""

    def __init__(
        self, runtime: Runtime, reach: AllowedServers, log: SearchLog, patient: AuditedPatient
    ) -> None:
        self.runtime, self.limits, self.base, self.name = runtime, reach.limits, reach.gateway, reach.name
        self._client = ConsumerClient(runtime, reach)
        self._log, self._patient = log, patient

    @contextlib.contextmanager
    def asking(self, transaction: str, name: str, *, target: str = "", community: str = "") -> Iterator[str]:
        """Records a query of `target`, or else the fetch of the document `name`. Gives the request id."""
        lookup = LookupEvent(
            transaction,
            US,
            Party(str(self.base), self.base.address.host),
            SERIOUS_FAILURE,
            name,
            query=target and f"{self.base}{target}",
            patient=self._patient,
            community=community,
            request_id=secrets.token_hex(8),
        )
        ended, ending = self._log.began(lookup), (SERIOUS_FAILURE, "the request was given up")
        try:
            yield lookup.request_id
            ending = SUCCESS, ""
        except TransferFailed as error:
            ending = error.outcome, str(error)
            raise
        finally:
            ended(*ending)

    async def get(self, request_id: str, target: str, accept: str) -> ServerResponse:
        """`target` follows the base URL. Raises TransferFailed."""
        most, body = self.limits.manifest_bytes, bytearray()
        reply = await self._client.get(target, request_id, lambda _: None, accept, (200, 204, 206))
        with contextlib.closing(reply):
            while len(body) <= most and (data := await reply.read()):
                body += data
        whole = bytes(body)
        if reply.gzipped and 0 < len(whole) <= most:
            try:
                whole = await blocking(self.runtime, partial(decompress, whole, most))
            except zlib.error:
                raise TransferFailed("a compressed answer is damaged or cut short") from None
        if len(whole) > most:
            raise TransferFailed(f"{self.name} sent an answer of more than {most:,} bytes")
        content_type, warnings = reply.header("Content-Type"), reply.headers("Warning")
        return ServerResponse(reply.status, reply.url, content_type, warnings, reply.incomplete, whole)

    async def close(self) -> None:
        await self._client.close()
