"""A source behind its manifests. Each kind of request is allowed by name; any other is refused."""

from collections.abc import Sequence
from urllib.parse import parse_qsl

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from xcwado.backends.base import NOT_FOUND, Backend, Content, Listing, Retrieval, Sink, Stream
from xcwado.backends.published.catalogue import Catalogue
from xcwado.backends.published.sieve import Sieve
from xcwado.backends.relay import Relay
from xcwado.config.settings import Limits
from xcwado.dicomweb.media import parse_media_type
from xcwado.dicomweb.multipart import MultipartError, boundary_of
from xcwado.dicomweb.uri import Resource, Target
from xcwado.net.http1 import ReplyHead
from xcwado.refusal import Refusal, malformed

_OF_ONE_INSTANCE = frozenset({"rendered", "thumbnail", "metadata", "frames", "bulkdata"})
# PS3.18 8.3.3 and 8.3.5. A parameter of an archive's own could choose other data than the path does.
_HARMLESS_PARAMETERS = frozenset(
    {"accept", "charset", "annotation", "quality", "viewport", "window", "iccprofile"}
)
_UNCHECKABLE = "this source serves only what is published, and this cannot be checked against its manifests"

log = Logger("xcwado")


class Published:
    def __init__(self, source: Backend, catalogue: Catalogue, limits: Limits, *, selects: bool) -> None:
        """`selects` says that the source keeps to `Retrieval.only` by itself."""
        self.party, self.transaction, self.hosts = source.party, source.transaction, source.hosts
        self.source = source
        self.catalogue = catalogue
        self.limits = limits
        self.selects = selects

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        return _Checked(self, retrieval, sink)

    def close(self) -> None:
        self.source.close()


def _within(listing: Listing, resource: Resource) -> Listing:
    if not resource.series:
        return listing
    instances = listing.get(resource.series, frozenset())
    instances &= {resource.instance} if resource.instance else instances
    return {resource.series: instances} if instances else {}


def _names_one_instance(target: Target) -> bool:
    names = {name.lower() for name, _ in parse_qsl(target.source_query.decode(), keep_blank_values=True)}
    resource = target.resource
    return bool(resource.instance) and resource.kind in _OF_ONE_INSTANCE and names <= _HARMLESS_PARAMETERS


class _Checked(Relay):
    def __init__(self, backend: Published, retrieval: Retrieval, sink: Sink) -> None:
        super().__init__(sink)
        self._backend = backend
        self._retrieval = retrieval
        self._allowed: frozenset[str] | None = None  # if the reply is to be sieved
        self._sieve: Sieve | None = None

    def start(self) -> None:
        Deferred.fromCoroutine(self._check())

    async def _check(self) -> None:
        backend, target = self._backend, self._retrieval.target
        try:
            listing = _within(await backend.catalogue.listing(target.resource.study), target.resource)
            if not listing:  # in the same words as for what does not exist
                raise Refusal(404, NOT_FOUND, "no manifest lists it")
            if not backend.selects and not _names_one_instance(target):
                if target.resource.kind != "instances":
                    raise Refusal(403, _UNCHECKABLE)
                self._allowed = frozenset().union(*listing.values())
            if self.sink is not None:
                self.begin(backend.source.stream(self._retrieval._replace(only=listing), self))
        except Refusal as refusal:
            self.reply_failed(refusal)
        except Exception:  # noqa: BLE001 - the request must end, and with nothing disclosed
            log.failure(
                "request {id} could not be checked against the manifests", id=self._retrieval.request_id
            )
            self.reply_failed(Refusal(500, "the gateway failed; its log has the cause"))

    def reply_started(self, head: ReplyHead, contents: Sequence[Content] = ()) -> None:
        if self._allowed is not None and head.status != 204:
            media = parse_media_type(head.fields.get(b"content-type", [b""])[0].decode("latin-1"))
            limits = self._backend.limits
            try:
                self._sieve = Sieve(
                    self._allowed, media.name, boundary_of(media, limits.boundary_bytes), limits
                )
            except MultipartError as error:
                self.reply_failed(malformed(error))
        if self.sink is not None:
            self.sink.reply_started(head, contents)

    def reply_data(self, data: bytes, last: bool) -> None:
        if (sieve := self._sieve) is not None:
            try:
                data = sieve.feed(data, last)
            except MultipartError as error:
                self.reply_failed(malformed(error))
            if last and not sieve.passed:
                absent = Refusal(404, NOT_FOUND, "it sent no instance that a manifest lists")
                self.reply_failed(Refusal(403, _UNCHECKABLE) if sieve.unidentified else absent)
        if (data or last) and (sink := self.end() if last else self.sink):
            sink.reply_data(data, last)

    def reply_failed(self, refusal: Refusal) -> None:
        if sink := self.end():
            sink.reply_failed(refusal)
