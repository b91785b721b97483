"""A source behind its manifests. Each kind of request is allowed by name; any other is refused."""

from collections.abc import Mapping
from typing import Protocol
from urllib.parse import parse_qsl

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from xcwado.backends.base import (
    NOT_FOUND,
    Backend,
    BackendHead,
    Listing,
    Order,
    Retrieval,
    Sink,
    Stream,
)
from xcwado.backends.published.search import FilteredSearch
from xcwado.backends.relay import Relay
from xcwado.backends.searching.answer import SearchAnswer
from xcwado.backends.sieve import Framing, Sieve
from xcwado.config.settings import Limits
from xcwado.dicomweb.metadata import JSON_TYPES
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.uri import Resource, Target, is_token
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal, malformed
from xcwado.soap.response import ABSENT

_OF_ONE_INSTANCE = frozenset({"rendered", "thumbnail", "metadata", "frames", "bulkdata"})
# PS3.18 8.3.3 and 8.3.5. A parameter of an archive's own could choose other data than the path does.
_HARMLESS_PARAMETERS = frozenset(
    {"accept", "charset", "annotation", "quality", "viewport", "window", "iccprofile"}
)
_UNCHECKABLE = "this source serves only what is published, and this cannot be checked against its manifests"
_THUMBNAIL_TRIES = 4

log = Logger("xcwado")


class Listings(Protocol):
    @property
    def runtime(self) -> Runtime: ...

    async def studies(self) -> Mapping[str, Listing]:
        """Raises Refusal."""


class Published:
    def __init__(self, source: Backend, catalogue: Listings, limits: Limits, *, selects: bool) -> None:
        """`selects` says that the source keeps to `Retrieval.only` and `.published` by itself."""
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


def _has_harmless_query(target: Target) -> bool:
    names = {name.lower() for name, _ in parse_qsl(target.source_query.decode(), keep_blank_values=True)}
    return names <= _HARMLESS_PARAMETERS


def _thumbnails(target: Target, listing: Listing) -> list[Target]:
    """Of an instance from each of a few series, since some are not pictures."""
    study, targets = target.resource.study, []
    for series in sorted(filter(is_token, listing))[:_THUMBNAIL_TRIES]:
        if uid := min(filter(is_token, listing[series]), default=""):
            path = f"/studies/{study}/series/{series}/instances/{uid}/thumbnail"
            targets.append(target._replace(resource=Resource("thumbnail", path, study, series, uid)))
    return targets


class _Checked(Relay):
    _framing: Framing

    def __init__(self, backend: Published, retrieval: Retrieval, sink: Sink) -> None:
        super().__init__(sink)
        self._backend = backend
        self._retrieval = retrieval
        self._allowed: frozenset[str] | None = None  # if the reply is to be sieved
        self._sieve: Sieve | None = None
        self._untried: list[Target] = []

    def start(self) -> None:
        Deferred.fromCoroutine(self._check())

    async def _check(self) -> None:
        try:
            studies = await self._backend.catalogue.studies()
            if self.sink is not None:
                self.begin(self._permitted(studies))
        except Refusal as refusal:
            self.reply_failed(refusal)
        except Exception:  # noqa: BLE001 - the request must end, and with nothing disclosed
            log.failure(
                "request {id} could not be checked against the manifests", id=self._retrieval.request_id
            )
            self.reply_failed(Refusal(500, "the gateway failed; its log has the cause"))

    def _permitted(self, studies: Mapping[str, Listing]) -> Stream:
        if self._retrieval.order is not None:
            return self._order(self._retrieval.order, studies)
        if self._retrieval.target.resource.kind == "search":
            return self._search(studies)
        return self._retrieve(studies)

    def _order(self, order: Order, studies: Mapping[str, Listing]) -> Stream:
        listed = [d for d in order.documents if d.instance in studies.get(d.study, {}).get(d.series, ())]
        self._allowed = frozenset(document.instance for document in listed)
        order.problems |= {d.instance: ABSENT for d in order.documents if d.instance not in self._allowed}
        order.documents = listed
        if not listed:
            raise Refusal(404, NOT_FOUND, "no manifest lists it")
        return self._backend.source.stream(self._retrieval, self)

    def _search(self, studies: Mapping[str, Listing]) -> Stream:
        backend, retrieval = self._backend, self._retrieval
        if backend.selects:
            return backend.source.stream(retrieval._replace(published=studies), self)
        search = FilteredSearch(backend.source, retrieval, studies, backend.limits)
        return SearchAnswer(retrieval, search.page, self, backend.catalogue.runtime)

    def _retrieve(self, studies: Mapping[str, Listing]) -> Stream:
        target = self._retrieval.target
        resource = target.resource
        listing = _within(studies.get(resource.study, {}), resource)
        if not listing:  # in the same words as for what does not exist
            raise Refusal(404, NOT_FOUND, "no manifest lists it")
        harmless = _has_harmless_query(target)
        if self._backend.selects or (harmless and resource.instance and resource.kind in _OF_ONE_INSTANCE):
            pass
        elif resource.kind in ("instances", "metadata"):
            self._allowed = frozenset().union(*listing.values())
        elif harmless and resource.kind == "thumbnail" and (targets := _thumbnails(target, listing)):
            target, *self._untried = targets
        else:
            raise Refusal(403, _UNCHECKABLE)
        return self._backend.source.stream(self._retrieval._replace(target=target, only=listing), self)

    def reply_started(self, head: BackendHead) -> None:
        self._untried = []
        if self._allowed is not None and head.status != 204:
            media, limits = head.media, self._backend.limits
            head = head._replace(length=None) if media.name in JSON_TYPES else head
            try:
                self._framing = Framing(media, limits)
                self._sieve = Sieve(self._allowed.__contains__, media, self._framing, limits)
            except MultipartError as error:
                self.reply_failed(malformed(error))
        if self.sink is not None:
            self.sink.reply_started(head)

    def reply_data(self, data: bytes, last: bool) -> None:
        if (sieve := self._sieve) is not None:
            try:
                data = sieve.feed(data, last)
            except MultipartError as error:
                self.reply_failed(malformed(error))
            if last and self._framing.count:
                data += self._framing.closing()
            elif last:
                absent = Refusal(404, NOT_FOUND, "it sent no instance that a manifest lists")
                self.reply_failed(Refusal(403, _UNCHECKABLE) if sieve.unidentified else absent)
        if (data or last) and (sink := self.end() if last else self.sink):
            sink.reply_data(data, last)

    def reply_failed(self, refusal: Refusal) -> None:
        if self._untried and self.sink is not None and refusal.status in (400, 404, 406):
            self.begin(
                self._backend.source.stream(self._retrieval._replace(target=self._untried.pop(0)), self)
            )
        elif sink := self.end():
            sink.reply_failed(refusal)
