"""An XDS Document Consumer of manifests, for a node or a command."""

from collections.abc import Awaitable, Callable, Iterable
from hashlib import sha1
from typing import NamedTuple, TypeVar

from twisted.internet.defer import Deferred

from xcwado.audit.events import MINOR_FAILURE, SERIOUS_FAILURE, SUCCESS, AuditedPatient, LookupEvent, Party
from xcwado.backends.base import BackendHead, Retrieval
from xcwado.backends.http import HttpUpstream
from xcwado.config.settings import Settings, Upstream
from xcwado.dicomweb.multipart import PartHandler, PartHeaders
from xcwado.dicomweb.uri import Resource, Target
from xcwado.net.client import ConnectionPool
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContexts
from xcwado.refusal import Refusal, unavailable
from xcwado.xds.client.auditor import LookupAuditor
from xcwado.xds.client.soap_call import SoapCall
from xcwado.xds.soap.envelope import BodyHandler, SoapFault
from xcwado.xds.soap.names import ERROR_CODES, ITI_18, ITI_43, Transaction
from xcwado.xds.soap.retrieve_request import document_request_body
from xcwado.xds.soap.retrieve_response import RetrieveResponseReader
from xcwado.xds.soap.stored_query import DocumentEntry, QueryResponseReader, StoredQuery, query_body

T = TypeVar("T")

INCOMPLETE = "The results may be incomplete"

_BUSY = frozenset({"XDSRegistryBusy", "XDSRegistryOutOfResources", "XDSRegistryNotAvailable"})


class QueryResult(NamedTuple):
    entries: list[DocumentEntry]
    warnings: list[str]  # each says why the entries may be incomplete


class UnknownQuery(Refusal):
    """The registry lacks the stored query."""


class XdsClient:
    """The client of an affinity domain. Its calls raise Refusal, or SpoolFull if they cannot be recorded."""

    def __init__(
        self,
        runtime: Runtime,
        settings: Settings,
        contexts: TlsContexts,
        tls_failed: Callable[[Party, str], None] = lambda _peer, _why: None,
    ) -> None:
        assert settings.xds is not None
        self.xds, self.limits, self.runtime = settings.xds, settings.limits, runtime
        credentials = None
        if oauth := self.xds.registry.oauth:
            from xcwado.auth.oauth import ClientCredentials  # loads treq, which most nodes do without

            credentials = ClientCredentials(runtime, oauth, contexts, self.limits, tls_failed)
        self._pools: list[ConnectionPool] = []

        def connect(place: Upstream, called: str) -> HttpUpstream:
            pool = ConnectionPool(
                runtime, place.url.address, contexts[place.tls] if place.tls else None, self.limits
            )
            self._pools.append(pool)
            http = HttpUpstream(
                runtime,
                place,
                is_gateway=False,
                pools={place.url: pool},
                limits=self.limits,
                tls_failed=tls_failed,
                credentials=credentials,
            )
            http.label = called
            return http

        self._registry = connect(self.xds.registry, "the registry")
        self._repositories = {
            name: connect(place, "the repository") for name, place in self.xds.repositories.items()
        }
        default = self.xds.default_repository
        self._default = connect(default, "the repository") if default else None

    def close(self) -> None:
        for pool in self._pools:
            pool.close()

    async def find(self, query: StoredQuery, auditor: LookupAuditor) -> QueryResult:
        """A registry without the Reference Id option is asked again without `references`, which the caller
        must therefore match for itself.
        """
        try:
            return await self._find(query, auditor)
        except UnknownQuery:
            if not query.references:
                raise
        return await self._find(query._replace(references=()), auditor)

    async def _find(self, query: StoredQuery, auditor: LookupAuditor) -> QueryResult:
        body, reader = (
            query_body(query, self.xds.patient_domain),
            QueryResponseReader(self.limits.xds_entries),
        )

        async def ask() -> tuple[QueryResult, str]:
            await XdsCall(
                self._registry, ITI_18, body, (reader, None), auditor.request_id, auditor.via
            ).answered()
            found = self._found(query, reader)
            return found, "; ".join(found.warnings)

        patient = AuditedPatient(query.patient, "", self.xds.patient_domain, "ISO")
        server = _party(self._registry)
        lookup = LookupEvent(
            "ITI-18", auditor.asker, server, SERIOUS_FAILURE, query.id, body, patient=patient
        )
        return await _witnessed(auditor, lookup, ask)

    def _found(self, query: StoredQuery, reader: QueryResponseReader) -> QueryResult:
        _finish(reader, "the registry")
        codes = ", ".join(reader.errors) or "no code"
        if reader.status == "Failure":
            cause = f"the registry failed ({codes})"
            if "XDSUnknownStoredQuery" in reader.errors:
                raise UnknownQuery(502, cause)
            raise Refusal(502, cause) if _BUSY.isdisjoint(reader.errors) else unavailable(cause)
        # Another community knows the patient by an id of its own domain.
        entries = [
            entry
            for entry in reader.entries
            if entry.patient_domain != self.xds.patient_domain or entry.patient == query.patient
        ]
        troubles = {
            f"the registry answered only in part ({codes})": reader.status != "Success" or reader.errors,
            "some entries are too large, or do not say where their document is": reader.unusable,
            f"there are over {self.limits.xds_entries} entries; narrow the search": reader.surplus,
            "the registry sent entries of another patient, which are left out": entries != reader.entries,
        }
        return QueryResult(
            entries, [f"{INCOMPLETE}: {text}" for text, happened in troubles.items() if happened]
        )

    async def manifest(self, entry: DocumentEntry, auditor: LookupAuditor) -> bytes:
        """The document, with the size and hash that its entry gives."""
        http = self._repositories.get(entry.repository, self._default)
        if http is None:
            raise Refusal(502, "a manifest is in a repository that is not under xds.repositories")
        if (entry.size or 0) > self.limits.manifest_bytes:
            limit = self.limits.manifest_bytes
            raise Refusal(502, f"the manifest is larger than the limit of {limit:,} bytes")

        async def ask() -> tuple[bytes, str]:
            document = OneDocument(self.limits.manifest_bytes)
            reader = RetrieveResponseReader({entry.unique_id}, document)
            body = "".join(document_request_body(entry.home, entry.repository, entry.unique_id))
            await XdsCall(http, ITI_43, body, (reader, document), auditor.request_id, auditor.via).answered()
            _finish(reader, "the repository")
            if document.data is None or not reader.listed:
                failure = reader.failure_of(entry.unique_id)
                cause = f"the repository did not send the manifest ({ERROR_CODES[failure.kind]})"
                raise unavailable(cause) if failure.status == 503 else Refusal(502, cause)
            data = bytes(document.data)
            if entry.size not in (None, len(data)):
                raise Refusal(502, "the manifest does not have the size that the registry gives")
            digest = await self.runtime.in_thread(lambda: sha1(data, usedforsecurity=False).hexdigest())
            if entry.hash not in ("", digest):
                raise Refusal(502, "the manifest does not have the hash that the registry gives")
            return data, ""

        lookup = LookupEvent(
            "ITI-43",
            auditor.asker,
            _party(http),
            SERIOUS_FAILURE,
            entry.unique_id,
            patient=AuditedPatient(entry.patient, "", entry.patient_domain, "ISO") if entry.patient else None,
            repository=entry.repository,
            community=entry.home,
        )
        return await _witnessed(auditor, lookup, ask)


def _party(http: HttpUpstream) -> Party:
    assert http.party is not None
    return http.party


def _finish(reader: QueryResponseReader | RetrieveResponseReader, called: str) -> None:
    try:
        reader.finish()
    except Refusal as fault:
        raise Refusal(502, f"{called} sent a malformed reply", fault.cause) from None


async def _witnessed(
    auditor: LookupAuditor, lookup: LookupEvent, ask: Callable[[], Awaitable[tuple[T, str]]]
) -> T:
    """`ask` gives its result, and what that lacks."""
    ended = auditor.began(lookup)
    try:
        result, incomplete_reason = await ask()
    except BaseException as error:
        ended(SERIOUS_FAILURE, str(error) if isinstance(error, Refusal) else "the request was given up")
        raise
    ended(MINOR_FAILURE if incomplete_reason else SUCCESS, incomplete_reason)
    return result


PASSED_ON = (413, 429, 503, 504)  # of a registry or a repository, to our own caller

_NO_TARGET = Target("", "", Resource("search", ""), b"", b"", "")


class _Outcome:
    def __init__(self, done: Deferred[None]) -> None:
        self._done = done

    def reply_started(self, head: BackendHead) -> None:
        """The readers have the answer, so only its end comes here."""

    def reply_data(self, data: bytes, last: bool) -> None:
        self._done.callback(None)

    def reply_failed(self, refusal: Refusal) -> None:
        # A 404 or 400 from this peer says nothing of what our own caller asked for.
        status = refusal.status if refusal.status in PASSED_ON else 502
        self._done.errback(Refusal(status, refusal.cause, refusal.detail, refusal.headers))


class XdsCall(SoapCall):
    """One request to a registry or a repository, whose answer goes to `readers`."""

    def __init__(
        self,
        http: HttpUpstream,
        transaction: Transaction,
        body: str,
        readers: tuple[BodyHandler, PartHandler | None],
        request_id: str,
        via: tuple[str, ...],
    ) -> None:
        self._done: Deferred[None] = Deferred(lambda _: self.stopProducing())
        retrieval = Retrieval(_NO_TARGET, {}, request_id, via)
        super().__init__(http, {}, transaction, retrieval, _Outcome(self._done))
        self._body, self._readers = body, readers

    def request_body(self) -> Iterable[str]:
        return [self._body]

    def readers(self) -> tuple[BodyHandler, PartHandler | None]:
        return self._readers

    def advanced(self, last: bool) -> None:
        if last and (sink := self.end()):
            sink.reply_data(b"", True)

    async def answered(self) -> None:
        """Raises Refusal."""
        self.start()
        await self._done


class OneDocument:
    """A PartHandler that keeps the only part."""

    def __init__(self, max_bytes: int) -> None:
        self.data: bytearray | None = None
        self._max_bytes = max_bytes

    def part_began(self, headers: PartHeaders) -> None:
        if self.data is not None:
            raise SoapFault("it holds more than the one document that was asked for")
        self.data = bytearray()

    def part_data(self, data: bytes, start: int, end: int) -> None:
        assert self.data is not None
        if len(self.data) + end - start > self._max_bytes:
            raise Refusal(502, f"the manifest is larger than the limit of {self._max_bytes:,} bytes")
        self.data += memoryview(data)[start:end]

    def part_ended(self) -> None:
        """The message's own end says that it is whole."""
