"""The HTTP requests of a search: each has a bounded answer and an audit record."""

import contextlib
import secrets
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from xcwado.audit.events import SERIOUS_FAILURE, SUCCESS, AuditedPatient, LookupEvent, Party
from xcwado.consumer.client import AllowedServers, ConsumerClient
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.waiting import run_blocking
from xcwado.inflate import decompress
from xcwado.net.runtime import Runtime

MAX_PAGES = 1000
NO_ASKER = Party("")  # a placeholder in a LookupEvent, which the SearchLog fills in


class SearchLog:
    """The keeper of a search's audit records. This base class records nothing.

    A subclass that does record raises ConsumerError where it cannot.
    """

    def began(self, lookup: LookupEvent) -> Callable[[int, str], None]:
        """Draft the record of a request. Call the result once, with the outcome and its description."""
        return lambda _outcome, _description: None

    async def flush(self) -> None:
        """Put the records on the disk. Nothing that was found is shown or used before this returns."""


class ServerResponse(NamedTuple):
    """A whole response of a SearchServer, with its body decompressed."""

    status: int
    url: str  # after any redirects
    content_type: str
    warnings: list[str]
    incomplete: bool  # a gateway says so, whatever the words of its warnings
    body: bytes


class SearchServer:
    """An MHD or QIDO-RS server, as a search uses it. Redirects lead only under its base URL. Close it."""

    def __init__(
        self, runtime: Runtime, servers: AllowedServers, log: SearchLog, patient: AuditedPatient
    ) -> None:
        self.runtime, self.limits, self.base, self.name = (
            runtime,
            servers.limits,
            servers.gateway,
            servers.name,
        )
        self._client = ConsumerClient(runtime, servers)
        self._log, self._patient = log, patient

    @contextlib.contextmanager
    def recorded(
        self, transaction: str, name: str, *, target: str = "", community: str = ""
    ) -> Iterator[str]:
        """Audit the request that the block makes, and yield its request id.

        The record is of a query of `target`, or without one of the fetch of the document `name`.
        """
        lookup = LookupEvent(
            transaction,
            NO_ASKER,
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
        """Fetch `target`, below the base URL, in at most `limits.manifest_bytes`. Raises TransferFailed."""
        most, body = self.limits.manifest_bytes, bytearray()
        reply = await self._client.get(target, request_id, lambda _: None, accept, (200, 204, 206))
        with contextlib.closing(reply):
            while len(body) <= most and (data := await reply.read()):
                body += data
        whole = bytes(body)
        if reply.gzipped and 0 < len(whole) <= most:
            try:
                whole = await run_blocking(self.runtime, partial(decompress, whole, most))
            except zlib.error:
                raise TransferFailed("a compressed answer is damaged or cut short") from None
        if len(whole) > most:
            raise TransferFailed(f"{self.name} sent an answer of more than {most:,} bytes")
        content_type, warnings = reply.header("Content-Type"), reply.headers("Warning")
        return ServerResponse(reply.status, reply.url, content_type, warnings, reply.incomplete, whole)

    async def close(self) -> None:
        await self._client.close()
