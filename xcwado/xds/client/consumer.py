"""The XDS Document Consumer, which finds manifests (ITI-18) and fetches them (ITI-43)."""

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
PASSED_ON = (413, 429, 503, 504)  # the statuses of a registry or repository that our own caller gets too

_NO_TARGET = Target("", "", Resource("search", ""), b"", b"", "")  # these calls have no DICOMweb URL
_DELAYED_ASSEMBLY = 0, "da39a3ee5e6b4b0d3255bfef95601890afd80709"  # the size and SHA-1 of no bytes
_BUSY_CODES = frozenset({"XDSRegistryBusy", "XDSRegistryOutOfResources", "XDSRegistryNotAvailable"})


class QueryResult(NamedTuple):
    """The entries that a registry found, and warnings if there may be more."""

    entries: list[DocumentEntry]
    warnings: list[str]  # each says why the entries may be incomplete


class _UnknownQuery(Refusal):
    """The registry does not support the stored query."""


class XdsClient:
    """The client of one affinity domain's registry and repositories, as the `xds` settings name them.

    Every request is audited. `find` and `manifest` raise `Refusal`, or `SpoolFull` if the request cannot be
    recorded. Cancelling one stops its request. `close` closes the connection pools.
    """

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

        def connect(upstream: Upstream, label: str) -> HttpUpstream:
            pool = ConnectionPool(
                runtime, upstream.url.address, contexts[upstream.tls] if upstream.tls else None, self.limits
            )
            self._pools.append(pool)
            http = HttpUpstream(
                runtime,
                upstream,
                is_gateway=False,
                pools={upstream.url: pool},
                limits=self.limits,
                tls_failed=tls_failed,
                credentials=credentials,
            )
            http.label = label
            return http

        self._registry = connect(self.xds.registry, "the registry")
        self._repositories = {
            name: connect(upstream, "the repository") for name, upstream in self.xds.repositories.items()
        }
        default = self.xds.default_repository
        self._default = connect(default, "the repository") if default else None

    def close(self) -> None:
        for pool in self._pools:
            pool.close()

    async def find(self, query: StoredQuery, auditor: LookupAuditor) -> QueryResult:
        """Search the registry. Entries of another patient of this domain are left out, with a warning.

        A registry without the Reference ID option is asked again without `query.references`, so the caller
        must match those itself.
        """
        try:
            return await self._find(query, auditor)
        except _UnknownQuery:
            if not query.references:
                raise
        return await self._find(query._replace(references=()), auditor)

    async def _find(self, query: StoredQuery, auditor: LookupAuditor) -> QueryResult:
        body, reader = (
            query_body(query, self.xds.patient_domain),
            QueryResponseReader(self.limits.xds_entries),
        )

        async def call() -> tuple[QueryResult, str]:
            await _XdsCall(
                self._registry, ITI_18, body, (reader, None), auditor.request_id, auditor.via
            ).run()
            found = self._query_result(query, reader)
            return found, "; ".join(found.warnings)

        patient = AuditedPatient(query.patient, "", self.xds.patient_domain, "ISO")
        server = _party(self._registry)
        lookup = LookupEvent(
            "ITI-18", auditor.asker, server, SERIOUS_FAILURE, query.id, body, patient=patient
        )
        result = await _audited(auditor, lookup, call)
        if reader.status == "PartialSuccess":  # ITI-18 3.18.5.1 wants a success beside the failure
            auditor.began(lookup)(SUCCESS, "")
        return result

    def _query_result(self, query: StoredQuery, reader: QueryResponseReader) -> QueryResult:
        _finish(reader, "the registry")
        codes = ", ".join(reader.errors) or "no code"
        if reader.status == "Failure":
            cause = f"the registry failed ({codes})"
            if "XDSUnknownStoredQuery" in reader.errors:
                raise _UnknownQuery(502, cause)
            raise Refusal(502, cause) if _BUSY_CODES.isdisjoint(reader.errors) else unavailable(cause)
        # Another community knows the patient by an id of its own domain.
        entries = [
            entry
            for entry in reader.entries
            if entry.patient_domain != self.xds.patient_domain or entry.patient == query.patient
        ]
        reasons = {
            f"the registry answered only in part ({codes})": reader.status != "Success" or reader.errors,
            "some entries are too large, or do not say where their document is": reader.unusable,
            f"there are over {self.limits.xds_entries} entries; narrow the search": reader.surplus,
            "the registry sent entries of another patient, which are left out": entries != reader.entries,
        }
        return QueryResult(
            entries, [f"{INCOMPLETE}: {text}" for text, happened in reasons.items() if happened]
        )

    async def manifest(self, entry: DocumentEntry, auditor: LookupAuditor) -> bytes:
        """Fetch an entry's document, and check it against the size and hash that the entry gives.

        A document that is assembled only when it is first fetched has neither yet (ITI-18 3.18.4.1.3).
        """
        if (entry.size, entry.hash) == _DELAYED_ASSEMBLY:
            entry = entry._replace(size=None, hash="")
        http = self._repositories.get(entry.repository, self._default)
        if http is None:
            raise Refusal(502, "a manifest is in a repository that is not under xds.repositories")
        if (entry.size or 0) > self.limits.manifest_bytes:
            raise _too_large(self.limits.manifest_bytes)

        async def call() -> tuple[bytes, str]:
            document = _OneDocument(self.limits.manifest_bytes)
            reader = RetrieveResponseReader({entry.unique_id}, document)
            body = document_request_body(entry.home, entry.repository, entry.unique_id)
            await _XdsCall(http, ITI_43, body, (reader, document), auditor.request_id, auditor.via).run()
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
        return await _audited(auditor, lookup, call)


def _party(http: HttpUpstream) -> Party:
    assert http.party is not None
    return http.party


def _too_large(max_bytes: int) -> Refusal:
    return Refusal(502, f"the manifest is larger than the limit of {max_bytes:,} bytes")


def _finish(reader: QueryResponseReader | RetrieveResponseReader, label: str) -> None:
    try:
        reader.finish()
    except Refusal as fault:
        raise Refusal(502, f"{label} sent a malformed reply", fault.cause) from None


async def _audited(
    auditor: LookupAuditor, lookup: LookupEvent, call: Callable[[], Awaitable[tuple[T, str]]]
) -> T:
    """Run `call` under an audit record. It returns its result, and why that is incomplete, if it is."""
    ended = auditor.began(lookup)
    try:
        result, incomplete_reason = await call()
    except BaseException as error:
        ended(SERIOUS_FAILURE, str(error) if isinstance(error, Refusal) else "the request was given up")
        raise
    ended(MINOR_FAILURE if incomplete_reason else SUCCESS, incomplete_reason)
    return result


class _DeferredSink:
    """The sink of an `_XdsCall`, which fires a Deferred when the call ends."""

    def __init__(self, done: Deferred[None]) -> None:
        self._done = done

    def reply_started(self, head: BackendHead) -> None:
        """Never called: the response goes to the call's readers, and only its end comes here."""

    def reply_data(self, data: bytes, last: bool) -> None:
        self._done.callback(None)

    def reply_failed(self, refusal: Refusal) -> None:
        # A 404 or 400 from this peer says nothing of what our own caller asked for.
        status = refusal.status if refusal.status in PASSED_ON else 502
        self._done.errback(Refusal(status, refusal.cause, refusal.detail, refusal.headers))


class _XdsCall(SoapCall):
    """One synchronous request to a registry or a repository, whose response goes to `readers`."""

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
        super().__init__(http, {}, transaction, retrieval, _DeferredSink(self._done))
        self._body, self._readers = body, readers

    def request_body(self) -> Iterable[str]:
        return [self._body]

    def response_readers(self) -> tuple[BodyHandler, PartHandler | None]:
        return self._readers

    def chunk_read(self, last: bool) -> None:
        if last and (sink := self.end()):
            sink.reply_data(b"", True)

    async def run(self) -> None:
        """Send the request, and return when the whole response has been read. Raises `Refusal`."""
        self.start()
        await self._done


class _OneDocument:
    """A `PartHandler` that keeps a response's only document in `data`."""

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
            raise _too_large(self._max_bytes)
        self.data += memoryview(data)[start:end]

    def part_ended(self) -> None:
        """Nothing to do: `data` is used only after the whole message has ended well."""
