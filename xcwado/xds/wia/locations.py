"""Where a study's manifests say that its instances are, and backends that give exactly those."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple, TypeVar
from urllib.parse import quote

from xcwado.backends.base import Backend, BackendHead, Retrieval, Sink, Stream
from xcwado.backends.instance_filter import LACKING
from xcwado.backends.published.backend import ManifestFilter
from xcwado.backends.streams import ForwardingStream
from xcwado.config.settings import Limits
from xcwado.dicomweb.uri import Resource, Target
from xcwado.dicomweb.warnings import incomplete
from xcwado.manifests.contents import ManifestContents
from xcwado.manifests.folder import ListedStudy, Listings
from xcwado.manifests.model import Listing, SeriesReference
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal
from xcwado.xds.soap.stored_query import DocumentEntry


class RegisteredManifest(NamedTuple):
    """A manifest from a repository, with its entry in the registry."""

    entry: DocumentEntry
    contents: ManifestContents


T = TypeVar("T")

_STUDY_PATH = re.compile(r"(?<!/)/stud(?:ies|y)(?:/[0-9].*|/?)\Z", re.IGNORECASE | re.DOTALL)


class RetrieveLocation(NamedTuple):
    """The place of a series, as a manifest names it.

    The Retrieve URL stops before any "/studies", so that all the series of one archive have the same place.
    """

    community: str
    location: str
    retrieve_url: str
    ae_titles: tuple[str, ...] = ()  # only if there is no location

    @classmethod
    def of(
        cls, manifest: RegisteredManifest, series: SeriesReference, own_community: str
    ) -> "RetrieveLocation":
        community = manifest.entry.home or manifest.contents.community or own_community
        titles = () if series.location else series.ae_titles
        return cls(community, series.location, _base_url(series.retrieve_url), titles)


@lru_cache(256)  # thousands of series may share one
def _base_url(retrieve_url: str) -> str:
    return _STUDY_PATH.sub("", retrieve_url)


def listings_by_route(
    resource: Resource,
    manifests: Iterable[RegisteredManifest],
    own_community: str,
    route: Callable[[RetrieveLocation], T],
) -> dict[T, Listing]:
    """What is listed of `resource`, united over all the places for which `route` gives the same."""
    found: dict[T, dict[str, list[frozenset[str]]]] = {}
    for manifest in manifests:
        for series, listed in manifest.contents.studies[resource.study]:
            instances = listed & {resource.instance} if resource.instance else listed
            if instances and resource.series in ("", series.uid):
                key = route(RetrieveLocation.of(manifest, series, own_community))
                found.setdefault(key, {}).setdefault(series.uid, []).append(instances)
    return {
        key: {
            uid: lists[0] if len(lists) == 1 else frozenset().union(*lists)
            for uid, lists in by_series.items()
        }
        for key, by_series in found.items()
    }


class _FixedListings:
    """The Listings of one study, as its manifests in the registry have it."""

    def __init__(self, study: str, listing: Listing) -> None:
        self.by_study = {study: listing}

    async def study(self, uid: str) -> ListedStudy:
        return ListedStudy(self.by_study.get(uid, {}), {})

    async def current(self) -> Listings:
        return self


class ListedBackend(ManifestFilter):
    """A backend that is asked by `target`'s ids and Retrieve URL, and gives just what `listing` has."""

    def __init__(
        self,
        source: Backend,
        target: Target,
        listing: Listing,
        runtime: Runtime,
        limits: Limits,
        selects: bool,
    ) -> None:
        listings = _FixedListings(target.resource.study, listing)
        super().__init__(source, listings.current, runtime, limits, selects=selects)
        self.target = target
        self.needed = False  # as one of several, so that its 404 leaves the answer partial

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        own, query = self.target, retrieval.target.source_query
        if own.retrieve_url:
            parameter = f"RetrieveURL={quote(own.retrieve_url, safe='')}".encode()
            query = b"&".join(filter(None, (query, parameter)))
        target = retrieval.target._replace(
            community=own.community, location=own.location, query=query, retrieve_url=own.retrieve_url
        )
        checked = _AbsenceAsFailure(sink, target.resource, self.needed)
        return checked.wrap(super().stream(retrieval._replace(target=target), checked))


class _AbsenceAsFailure(ForwardingStream):
    """Takes a source's word that it has nothing for a failure, where the manifest says otherwise."""

    def __init__(self, sink: Sink, resource: Resource, needed: bool) -> None:
        super().__init__(sink)
        self._owes_instances = resource.kind in ("instances", "metadata")
        self._needed = needed

    def reply_started(self, head: BackendHead) -> None:
        if head.status == 204 and self._owes_instances:
            self.reply_failed(Refusal(502, LACKING))
        super().reply_started(head)

    def reply_failed(self, refusal: Refusal) -> None:
        if self._needed and refusal.status in (404, 410):
            refusal = Refusal(502, LACKING, refusal.detail)
        super().reply_failed(refusal)


class PartialMarker(ForwardingStream):
    """A stream that marks the reply of another as incomplete, with status 206 and Warnings."""

    def __init__(self, sink: Sink, warnings: Iterable[str]) -> None:
        super().__init__(sink)
        self._warnings = list(map(incomplete, dict.fromkeys(warnings)))

    def reply_started(self, head: BackendHead) -> None:
        status = 206 if head.status == 200 else head.status
        super().reply_started(head.with_warnings(self._warnings)._replace(status=status))
