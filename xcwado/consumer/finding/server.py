"""The HTTP requests of a search: each has a bounded answer and an audit record."""

import contextlib
import secrets
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from msgspec import structs

from xcwado.audit.events import SERIOUS_FAILURE, SUCCESS, AuditedPatient, LookupEvent, Party
from xcwado.config.settings import BaseUrl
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


class RecordedRequest:
    """The audit records of one request: one for each server that it reaches, since a redirect may lead on."""

    def __init__(self, log: SearchLog, lookup: LookupEvent) -> None:
        self.id = lookup.request_id
        self._log, self._lookup = log, lookup
        self._server: BaseUrl | None = None
        self._ended: Callable[[int, str], None] | None = None

    def goes_to(self, server: BaseUrl) -> None:
        """Call this before the server is asked."""
        if server != self._server:
            self.end(SUCCESS, f"it redirected to {server}")
            party = Party(str(server), server.address.host)
            self._server, self._ended = server, self._log.began(structs.replace(self._lookup, server=party))

    def end(self, outcome: int, description: str) -> None:
        ended, self._ended = self._ended, None
        if ended:
            ended(outcome, description)


class SearchServer:
    """An MHD or QIDO-RS server as a search uses it, with the others to which it may lead. Close it.

    A redirect or a next page must lie under an allowed base URL. A document may also lie elsewhere on the
    server's own host and port, where the server's token is not sent.
    """

    def __init__(
        self, runtime: Runtime, servers: AllowedServers, log: SearchLog, patient: AuditedPatient | None
    ) -> None:
        self.runtime, self.limits = runtime, servers.limits
        self.base, self.name = servers.gateway, servers.name
        self._servers = servers
        self._for_documents = replace(servers, others=(*servers.others, replace(self.base, path="")))
        self._client = ConsumerClient(runtime, servers)
        self._document_client = ConsumerClient(runtime, self._for_documents)
        self._log, self._patient = log, patient

    def locate(self, link: str, current: str, what: str, *, document: bool = False) -> tuple[BaseUrl, str]:
        """Return the base under which a link lies, and what follows it. Raises TransferFailed if none."""
        servers = self._for_documents if document else self._servers
        if found := servers.locate(link.replace(" ", "%20"), current):
            return found
        if not link:
            raise TransferFailed(f"{what} has no URL")
        remedy = f"; {servers.others_option} can allow it" if link.lower().startswith("https:") else ""
        raise TransferFailed(f"{what} is at {link.partition('?')[0][:200]}, outside {self.base}{remedy}")

    @contextlib.contextmanager
    def recorded(
        self,
        transaction: str,
        name: str,
        *,
        target: str = "",
        base: BaseUrl | None = None,
        community: str = "",
    ) -> Iterator[RecordedRequest]:
        """Audit the request that the block makes.

        The record is of a query of `target`, or without one of the fetch of the document `name`.
        """
        lookup = LookupEvent(
            transaction,
            NO_ASKER,
            Party(""),
            SERIOUS_FAILURE,
            name,
            query=target and f"{base or self.base}{target}",
            patient=self._patient,
            community=community,
            request_id=secrets.token_hex(8),
        )
        request, ending = RecordedRequest(self._log, lookup), (SERIOUS_FAILURE, "the request was given up")
        try:
            yield request
            ending = SUCCESS, ""
        except TransferFailed as error:
            ending = error.outcome, str(error)
            raise
        finally:
            request.end(*ending)

    async def get(
        self,
        request: RecordedRequest,
        target: str,
        accept: str,
        *,
        base: BaseUrl | None = None,
        headers: Mapping[str, str] | None = None,
        document: bool = False,
    ) -> ServerResponse:
        """Fetch `target`, below `base` or else the server's own, in at most `limits.manifest_bytes`.

        Raises TransferFailed.
        """
        most, body = self.limits.manifest_bytes, bytearray()
        client = self._document_client if document else self._client
        reply = await client.get(
            target, request.id, request.goes_to, accept, (200, 204, 206), base=base, headers=headers
        )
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
        await self._document_client.close()
