"""Where a study's manifests say that its instances are, and a backend held to that."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from xcwado.backends.base import Backend, BackendHead, Listing, Retrieval, Sink, Stream
from xcwado.backends.published.backend import Published
from xcwado.backends.relay import Forwarder
from xcwado.backends.xds.contents import Holding
from xcwado.config.settings import Limits
from xcwado.dicomweb.metadata import JSON_TYPES, JsonArrayReader
from xcwado.dicomweb.multipart import MultipartError, MultipartReader, PartHeaders, boundary_of
from xcwado.dicomweb.uri import Resource, Target
from xcwado.dicomweb.warnings import incomplete
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal, malformed

_LACKING = "a source lacks instances that a manifest lists"


class Place(NamedTuple):
    community: str
    location: str
    retrieve_url: str
    listing: dict[str, frozenset[str]]


def places_of(resource: Resource, holdings: Iterable[Holding], own_community: str) -> list[Place]:
    """Those that hold some of `resource`."""
    places: dict[tuple[str, str], Place] = {}
    for entry, contents in holdings:
        community = entry.home or contents.community or own_community
        for series, listed in contents.studies[resource.study]:
            instances = listed & {resource.instance} if resource.instance else listed
            if instances and resource.series in ("", series.uid):
                new = Place(community, series.location, series.retrieve_url, {})
                listing = places.setdefault((community, series.location), new).listing
                listing[series.uid] = instances | listing.get(series.uid, frozenset())
    return list(places.values())


class _Fixed:
    def __init__(self, runtime: Runtime, studies: Mapping[str, Listing]) -> None:
        self.runtime, self._fixed = runtime, studies

    async def studies(self) -> Mapping[str, Listing]:
        return self._fixed


class Placed(Published):
    """A backend that is asked by `target`'s ids, and gives only what `listing` has."""

    def __init__(
        self,
        source: Backend,
        target: Target,
        listing: Listing,
        runtime: Runtime,
        limits: Limits,
        selects: bool,
    ) -> None:
        super().__init__(source, _Fixed(runtime, {target.resource.study: listing}), limits, selects=selects)
        self.target = target
        self.listed = len(frozenset().union(*listing.values()))
        self.needed = False  # as one of several, so that its 404 leaves the answer partial

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        target = retrieval.target._replace(community=self.target.community, location=self.target.location)
        checked = _Whole(self, target.resource, sink)
        return checked.before(super().stream(retrieval._replace(target=target), checked))


class _Passing(Forwarder):
    def before(self, stream: Stream) -> Stream:
        self._inner = stream
        return self

    def start(self) -> None:
        self.begin(self._inner)


class _Whole(_Passing):
    """Breaks a 200 that ends with fewer instances than are listed, which its source cannot know."""

    def __init__(self, backend: Placed, resource: Resource, sink: Sink) -> None:
        super().__init__(sink)
        self._backend = backend
        self._counts = resource.kind in ("instances", "metadata") and not resource.instance
        self._parts: MultipartReader | JsonArrayReader | None = None
        self._came = 0

    def reply_started(self, head: BackendHead) -> None:
        if self._counts and head.status == 204:
            self.reply_failed(Refusal(502, _LACKING))
        elif self._counts and head.status == 200:
            media, limits = head.media, self._backend.limits
            try:
                if boundary := boundary_of(media, limits.boundary_bytes):
                    self._parts = MultipartReader(boundary, limits.part_header_bytes)
                elif media.name in JSON_TYPES:
                    self._parts = JsonArrayReader()
                else:
                    self._came = 1
            except MultipartError as error:
                self.reply_failed(malformed(error))
        else:
            self._counts = False
        super().reply_started(head)

    def reply_data(self, data: bytes, last: bool) -> None:
        if self._parts is not None:
            try:
                self._parts.feed(data, self)
                if last:
                    self._parts.finish(self)
            except MultipartError as error:
                self.reply_failed(malformed(error))
        if last and self._counts and self._came < self._backend.listed:
            self.reply_failed(Refusal(502, _LACKING))
        super().reply_data(data, last)

    def reply_failed(self, refusal: Refusal) -> None:
        if self._backend.needed and refusal.status in (404, 410):
            refusal = Refusal(502, _LACKING, refusal.detail)
        super().reply_failed(refusal)

    def part_began(self, headers: PartHeaders) -> None:
        self._came += 1

    def part_data(self, data: bytes, start: int, end: int) -> None:
        """Only the number of parts matters."""

    def part_ended(self) -> None:
        """Each was counted as it began."""


class Doubted(_Passing):
    """Marks a reply as partial."""

    def __init__(self, sink: Sink, doubts: Iterable[str]) -> None:
        super().__init__(sink)
        self._warnings = list(map(incomplete, dict.fromkeys(doubts)))

    def reply_started(self, head: BackendHead) -> None:
        status = 206 if head.status == 200 else head.status
        super().reply_started(head.lacking(self._warnings)._replace(status=status))
