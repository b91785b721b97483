"""A source behind its manifests."""

from collections.abc import Awaitable, Callable, Collection
from functools import partial

from xcwado.backends.base import (
    ABSENT,
    NOT_FOUND,
    Backend,
    BackendHead,
    BatchRequest,
    Opener,
    Retrieval,
    Sink,
    Stream,
)
from xcwado.backends.instance_filter import ListedButAbsent, marked_as_lacking
from xcwado.backends.published.instances import ListedInstances
from xcwado.backends.published.search import filtered_page
from xcwado.backends.published.shortage import ShortageCheck
from xcwado.backends.search.paging import SearchStream
from xcwado.backends.streams import ForwardingStream
from xcwado.config.settings import Limits
from xcwado.dicomweb.bulk import is_collection, names_bulk_data
from xcwado.dicomweb.uri import Resource
from xcwado.manifests.folder import ListedStudy, Listings, Locations
from xcwado.manifests.model import Listing
from xcwado.net.runtime import Runtime, start_task
from xcwado.refusal import Refusal


class ManifestFilter:
    """A backend that wraps another, and gives only what some manifests list.

    What is not listed gets the same 404 as what does not exist. If the source lacks a listed instance, the
    reply is a 206 or visibly broken, never a whole 200.
    """

    def __init__(
        self,
        source: Backend,
        listings: Callable[[], Awaitable[Listings]],
        runtime: Runtime,
        limits: Limits,
        *,
        selects: bool,
        ae_titles: Collection[str] = (),
    ) -> None:
        """`listings` is asked once for each request.

        Every source must make its pictures and bulk data from `Retrieval.only`, or refuse. `selects` says
        that it keeps to `only` and `published` for instances, metadata and searches too, with no repeats.
        """
        self.party, self.transaction, self.hosts = source.party, source.transaction, source.hosts
        self.source = source
        self.listings = listings
        self.runtime = runtime
        self.limits = limits
        self.selects = selects
        self.ae_titles = ae_titles

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        return _FilteredStream(self, retrieval, sink)

    def close(self) -> None:
        self.source.close()


def _within(listing: Listing, resource: Resource) -> Listing:
    if not resource.series:
        return listing
    instances = listing.get(resource.series, frozenset())
    instances &= {resource.instance} if resource.instance else instances
    return {resource.series: instances} if instances else {}


def _common(listing: Listing, other: Listing) -> Listing:
    """The instances in both. It shares the sets of `other` where it can, to save memory in a transfer."""
    common = {}
    for series in listing.keys() & other.keys():
        if both := other[series] if other[series] <= listing[series] else other[series] & listing[series]:
            common[series] = both
    return common


def _elsewhere(locations: Locations, location: str, own_titles: Collection[str]) -> set[str]:
    """The series of a study that the manifests place at other locations, if they place any at this one.

    A source with no `own_titles` cannot tell that an AE title is another's.
    """
    here, unplaced = set(), set()
    for series, places in locations.items():
        for uid, titles in places:
            if uid == location or not {location, *own_titles}.isdisjoint(titles):
                here.add(series)
            elif not uid and not (titles and own_titles):
                unplaced.add(series)
    return locations.keys() - here - unplaced if here else set()


def _is_made_from_all(retrieval: Retrieval) -> bool:
    """Whether the reply may be all the pictures or all the bulk data of its instances."""
    resource = retrieval.target.resource
    if resource.kind == "instances":
        return any(map(names_bulk_data, retrieval.accepted_types))
    return is_collection(resource)


class _FilteredStream(ForwardingStream):
    """Checks one request against the manifests, and then asks the source for what they list of it."""

    def __init__(self, backend: ManifestFilter, retrieval: Retrieval, sink: Sink) -> None:
        super().__init__(sink)
        self._backend = backend
        self._retrieval = retrieval
        self._is_spread = False  # the manifests place some of the study here, and some elsewhere
        self._withholds = False  # they lack some of the retrieval's own `only`, and no filter will notice

    def start(self) -> None:
        start_task(self._check(), self.fail)

    async def _check(self) -> None:
        target, batch = self._retrieval.target, self._retrieval.batch
        listings = await self._backend.listings()
        if batch is not None:
            stream = await self._batch(batch, listings)
        elif target.resource.kind == "search":
            stream = self._search(listings)
        else:
            stream = self._retrieve(await listings.study(target.resource.study))
        if self.sink is not None:
            self.begin(stream)

    async def _batch(self, batch: BatchRequest, listings: Listings) -> Stream:
        studies = {uid: (await listings.study(uid)).listing for uid in {d.study for d in batch.documents}}
        listed = [d for d in batch.documents if d.instance in studies[d.study].get(d.series, ())]
        uids = frozenset(document.instance for document in listed)
        batch.failures |= {d.instance: ABSENT for d in batch.documents if d.instance not in uids}
        batch.documents = listed
        if not listed:
            raise Refusal(404, NOT_FOUND, "no manifest lists it")
        # They are of any series, and nothing is owed, since the sender of a batch checks what came.
        return self._filtered(self._backend.source.stream, self._retrieval, {"": uids}, {})

    def _search(self, listings: Listings) -> Stream:
        backend, retrieval = self._backend, self._retrieval
        if backend.selects:
            return backend.source.stream(retrieval._replace(published=listings.by_study), self)
        find = partial(filtered_page, backend.runtime, backend.source, retrieval, listings, backend.limits)
        return SearchStream(retrieval, find, self, backend.runtime)

    def _retrieve(self, study: ListedStudy) -> Stream:
        backend, target, wanted = self._backend, self._retrieval.target, self._retrieval.only
        resource = target.resource
        listing = _within(study.listing, resource)
        if wanted is not None:
            listing = _common(listing, wanted)
        if not listing:  # in the same words as for what does not exist
            raise Refusal(404, NOT_FOUND, "no manifest lists it")
        has_headers, is_made = resource.kind in ("instances", "metadata"), _is_made_from_all(self._retrieval)
        elsewhere: set[str] = set()
        if wanted is None and not resource.series and (has_headers or is_made):
            elsewhere = _elsewhere(study.locations, target.location, backend.ae_titles)
        owed = {series: uids for series, uids in listing.items() if series not in elsewhere}
        self._is_spread = bool(elsewhere)
        self._withholds = is_made and wanted is not None and listing != wanted

        send: Opener = backend.source.stream
        retrieval = self._retrieval._replace(only=listing)
        if is_made and backend.selects:
            send = partial(ShortageCheck, backend.source, owed, backend.limits)
        elif is_made:  # any other source answers 206 if it lacks an instance of `only`
            retrieval = retrieval._replace(only=owed)
        if has_headers and not (backend.selects and resource.instance):
            return self._filtered(send, retrieval, listing, owed)
        return send(retrieval, self)

    def _filtered(self, send: Opener, retrieval: Retrieval, listing: Listing, owed: Listing) -> Stream:
        backend = self._backend
        stream = ListedInstances(listing, owed, backend.selects, backend.limits, retrieval, self)
        return stream.wrap(send(retrieval, stream))

    def reply_started(self, head: BackendHead) -> None:
        super().reply_started(marked_as_lacking(head) if self._withholds and head.contents else head)

    def reply_failed(self, refusal: Refusal) -> None:
        if self._is_spread and refusal.status in (404, 410):
            refusal = ListedButAbsent(refusal.status, refusal.cause, refusal.detail)
        super().reply_failed(refusal)
