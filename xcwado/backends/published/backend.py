"""A source behind its manifests. Each kind of request is allowed by name; any other is refused."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple
from urllib.parse import parse_qsl

from xcwado.backends.base import (
    ABSENT,
    NOT_FOUND,
    Backend,
    BackendHead,
    BatchRequest,
    Retrieval,
    Sink,
    Stream,
)
from xcwado.backends.fallback import Attempt, FallbackStream
from xcwado.backends.instance_filter import (
    Framing,
    InstanceFilter,
    ListedButAbsent,
    MissingInstances,
    form_of,
    marked_as_lacking,
)
from xcwado.backends.limiter import TransferLimiter, TransferQueue
from xcwado.backends.published.heads import UNCHECKABLE, VettedHead, vetted
from xcwado.backends.published.joined import JoiningBackend
from xcwado.backends.published.rendering import InstanceRendering
from xcwado.backends.published.search import filtered_page
from xcwado.backends.published.shortage import ShortageCheck
from xcwado.backends.published.thumbnail import ThumbnailStream
from xcwado.backends.search.paging import SearchStream
from xcwado.backends.streams import StreamWrapper
from xcwado.backends.survey.first_frame import is_rendered_instance
from xcwado.backends.survey.reader import accept_line, related_retrieval
from xcwado.config.settings import Limits
from xcwado.dicomweb.bulk import admits_dicom, collection_of, names_bulk_data, prefers_bulk_data
from xcwado.dicomweb.metadata import JSON_TYPES
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.uri import Resource, Target
from xcwado.manifests.folder import ListedStudy, Listings, Locations
from xcwado.manifests.model import Listing
from xcwado.net.runtime import Runtime, start_task
from xcwado.refusal import Refusal, malformed

_OF_ONE_INSTANCE = frozenset({"rendered", "thumbnail", "frames", "bulkdata"})
# PS3.18 8.3.3 and 8.3.5. A parameter of an archive's own could choose other data than the path does.
_HARMLESS_PARAMETERS = frozenset(
    {"accept", "charset", "annotation", "quality", "viewport", "window", "iccprofile"}
)
_SOAP_TRANSACTIONS = ("RAD-69", "RAD-75")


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
    ) -> None:
        """`listings` is asked once for each request.

        `selects` says that the source keeps to `Retrieval.only` and `.published` by itself, with no repeats.
        """
        self.party, self.transaction, self.hosts = source.party, source.transaction, source.hosts
        self.source = source
        self.listings = listings
        self.runtime = runtime
        self.limits = limits
        self.selects = selects
        # A folder and a SOAP backend make pictures and bulk data themselves, from `Retrieval.only`.
        self.is_archive = not selects and source.transaction not in _SOAP_TRANSACTIONS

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


def _elsewhere(locations: Locations, location: str) -> set[str]:
    """The series of a study that the manifests place at other locations, if they place any at this one."""
    if not any(location in named for named in locations.values()):
        return set()
    return {series for series, named in locations.items() if named.isdisjoint(("", location))}


def _has_harmless_query(target: Target) -> bool:
    names = {name.lower() for name, _ in parse_qsl(target.source_query.decode(), keep_blank_values=True)}
    return names <= _HARMLESS_PARAMETERS


def _as_dicom(retrieval: Retrieval) -> Retrieval:
    """The same request without the media ranges for bulk data, which could not be filtered."""
    ranges = (media for media in retrieval.accepted_types if not names_bulk_data(media))
    return related_retrieval(retrieval, retrieval.target.resource, accept_line(ranges))


def _is_collection(retrieval: Retrieval) -> bool:
    """Whether a request is for all the pictures or bulk data of some instances, as opposed to one item."""
    resource = retrieval.target.resource
    if resource.kind == "instances":
        return prefers_bulk_data(retrieval.accepted_types)
    return not resource.instance if resource.kind == "rendered" else bool(collection_of(resource))


class _Layers(NamedTuple):
    """The backend that reaches a source, and what is wrapped around it if it comes from the configuration."""

    inner: Backend
    queue: TransferQueue | None
    listings: Callable[[], Awaitable[Listings]] | None  # of the source's own `published`

    @classmethod
    def of(cls, source: Backend) -> "_Layers":
        queue = listings = None
        if isinstance(source, TransferLimiter):
            queue, source = source.queue, source.backend
        if isinstance(source, ManifestFilter):
            listings, source = source.listings, source.source
        return cls(source, queue, listings)

    @property
    def unfiltered(self) -> Backend:
        """The source without its own manifests, for a caller that has checked them."""
        return self.queued(self.inner)

    def queued(self, backend: Backend) -> Backend:
        """Make each reply of `backend` one of the source's transfers."""
        return backend if self.queue is None else TransferLimiter(backend, self.queue)


class _FilteredStream(StreamWrapper):
    """Checks one request against the manifests, and then filters and counts the source's reply."""

    _framing: Framing

    def __init__(self, backend: ManifestFilter, retrieval: Retrieval, sink: Sink) -> None:
        super().__init__(sink)
        self._backend = backend
        self._retrieval = retrieval
        self._listing: Listing | None = None  # if the reply has instances to filter or count
        self._elsewhere: set[str] = set()  # series that it may bring, but need not
        self._required: Listing = {}  # what a 200 must bring
        self._missing = 0  # how many of those have yet to come
        self._filter: InstanceFilter | None = None
        self._head: BackendHead | None = None  # while it waits for the first bytes
        self._lacking = False  # the source's own manifests withhold something that it owes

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
            stream = await self._retrieve(await listings.study(target.resource.study))
        if self.sink is not None:
            self.begin(stream)

    async def _batch(self, batch: BatchRequest, listings: Listings) -> Stream:
        studies = {uid: (await listings.study(uid)).listing for uid in {d.study for d in batch.documents}}
        listed = [d for d in batch.documents if d.instance in studies[d.study].get(d.series, ())]
        uids = frozenset(document.instance for document in listed)
        self._listing = {"": uids}  # of any series
        batch.failures |= {d.instance: ABSENT for d in batch.documents if d.instance not in uids}
        batch.documents = listed
        if not listed:
            raise Refusal(404, NOT_FOUND, "no manifest lists it")
        return self._backend.source.stream(self._retrieval, self)

    def _search(self, listings: Listings) -> Stream:
        backend, retrieval = self._backend, self._retrieval
        if backend.selects:
            return backend.source.stream(retrieval._replace(published=listings.by_study), self)
        find = partial(filtered_page, backend.runtime, backend.source, retrieval, listings, backend.limits)
        return SearchStream(retrieval, find, self, backend.runtime)

    async def _retrieve(self, study: ListedStudy) -> Stream:
        retrieval, backend = self._retrieval, self._backend
        target, resource = retrieval.target, retrieval.target.resource
        listing = _within(study.listing, resource)
        if retrieval.only is not None:
            listing = _common(listing, retrieval.only)
        if not listing:  # in the same words as for what does not exist
            raise Refusal(404, NOT_FOUND, "no manifest lists it")
        retrieval, is_collection = retrieval._replace(only=listing), _is_collection(retrieval)
        if not resource.series and (is_collection or resource.kind in ("instances", "metadata")):
            self._elsewhere = _elsewhere(study.locations, target.location)
        if resource.kind in ("instances", "metadata") and not (backend.selects and resource.instance):
            self._listing = listing
        if is_collection:
            return await self._collection(retrieval, listing)
        if resource.kind in ("instances", "metadata") or not backend.is_archive:
            return await self._instances_or_bulk_data(retrieval, listing)
        if not _has_harmless_query(target):
            raise Refusal(403, UNCHECKABLE)
        if is_rendered_instance(resource):
            joined = await self._joining(retrieval, listing)
            return InstanceRendering(
                _Layers.of(backend.source).unfiltered, joined, backend.limits, retrieval, self
            )
        if resource.instance and resource.kind in _OF_ONE_INSTANCE:
            return backend.source.stream(retrieval, self)
        if resource.kind == "thumbnail":
            return ThumbnailStream(backend.source, backend.limits, retrieval, self)
        raise Refusal(403, UNCHECKABLE)

    def _owed(self, listing: Listing) -> Listing:
        return {series: uids for series, uids in listing.items() if series not in self._elsewhere}

    async def _instances_or_bulk_data(self, retrieval: Retrieval, listing: Listing) -> Stream:
        """The source's own reply. An archive is not offered bulk data as a second choice."""
        source, kind = self._backend.source, retrieval.target.resource.kind
        if kind != "instances" or not any(map(names_bulk_data, retrieval.accepted_types)):
            return source.stream(retrieval, self)
        if not self._backend.is_archive:
            return await self._collection(retrieval, listing)
        joined = await self._joining(retrieval, listing)
        return FallbackStream([partial(source.stream, _as_dicom(retrieval)), joined], (400, 406), self)

    async def _collection(self, retrieval: Retrieval, listing: Listing) -> Stream:
        backend = self._backend
        if backend.selects:
            return ShortageCheck(backend.source, self._owed(listing), backend.limits, retrieval, self)
        if not backend.is_archive:  # a SOAP backend says what did not come, of all that reaches it
            await self._also_published(listing)
            return backend.source.stream(retrieval, self)
        attempts = [await self._joining(retrieval, listing)]
        if retrieval.target.resource.kind == "instances" and any(map(admits_dicom, retrieval.accepted_types)):
            attempts.append(partial(backend.source.stream, _as_dicom(retrieval)))
        return FallbackStream(attempts, (400, 404, 406), self)

    async def _also_published(self, listing: Listing) -> Listing:
        """What is left of `listing` if the source has manifests of its own. Raises a 404 if nothing is."""
        if (listings := _Layers.of(self._backend.source).listings) is None:
            return listing
        study = await (await listings()).study(self._retrieval.target.resource.study)
        if not (common := _common(study.listing, listing)):
            raise Refusal(404, NOT_FOUND, "no manifest lists it")
        self._lacking = any(uids != common.get(series) for series, uids in self._owed(listing).items())
        return common

    async def _joining(self, retrieval: Retrieval, listing: Listing) -> Attempt:
        """Asks an archive for each instance. It does so from inside the source's queue, as one transfer."""
        if not _has_harmless_query(retrieval.target):
            raise Refusal(403, UNCHECKABLE)
        layers = _Layers.of(self._backend.source)
        published = await self._also_published(listing)
        joining = layers.queued(JoiningBackend(layers.inner, self._owed(listing), self._backend.limits))
        return partial(joining.stream, retrieval._replace(only=published))

    def reply_started(self, head: BackendHead) -> None:
        backend, kind = self._backend, self._retrieval.target.resource.kind
        if isinstance(head, VettedHead):  # of pictures or bulk data
            self._listing = None
        elif backend.is_archive and kind != "search":
            try:
                head = vetted(head, kind)
            except Refusal as refusal:
                self.fail(refusal)
        elif head.contents and kind == "instances":  # bulk data, made here from the listed instances alone
            self._listing = None
        if self._lacking and self._listing is None:
            head = marked_as_lacking(head)
        if self._listing is not None and head.status != 204:
            try:
                head = self._prepare(head, self._listing)
            except MultipartError as error:
                self.reply_failed(malformed(error))
        if self._missing:
            self._head = head
        elif self.sink is not None:
            self.sink.reply_started(head)

    def _prepare(self, head: BackendHead, listing: Listing) -> BackendHead:
        """Set up the filter. Raises MultipartError."""
        media, limits = head.media, self._backend.limits
        must_be_whole = (
            head.status == 200 and self._retrieval.batch is None
        )  # a batch is checked by its sender
        self._required = self._owed(listing)
        if not self._backend.selects:
            listed = frozenset().union(*listing.values())
            missing = set().union(*self._required.values()) if must_be_whole else set()
            self._missing = len(missing)
            admit: Callable[[str], bool] = partial(self._admit, listed, missing)
        elif must_be_whole and form_of(media):
            self._missing = sum(map(len, self._required.values()))
            optional = frozenset().union(*(listing.get(series, ()) for series in self._elsewhere))
            admit = partial(self._count, optional)
        else:
            return head
        self._framing = Framing(media, limits)
        self._filter = InstanceFilter(admit, media, self._framing, limits)
        return head._replace(length=None) if media.name in JSON_TYPES else head

    def _admit(self, listed: frozenset[str], missing: set[str], uid: str) -> bool:
        missing.discard(uid)
        self._missing = len(missing)
        return uid in listed

    def _count(self, optional: frozenset[str], uid: str) -> bool:
        """A source that selects sends each listed instance once, so its reply passes as it is."""
        self._missing = max(self._missing - (uid not in optional), 0)
        return False

    def end(self) -> Sink | None:
        self._filter = None  # it refers back to this
        return super().end()

    def reply_data(self, data: bytes, last: bool) -> None:
        try:
            data = self._filtered(data, last)
        except MultipartError as error:
            self.reply_failed(malformed(error))
        except Refusal as refusal:
            self.reply_failed(refusal)
        if self.sink is None or not (data or last):
            return
        head, self._head = self._head, None
        if last and self._missing:
            if head is None:
                self.fail(MissingInstances(self._required, self._missing, data))
                return
            head = marked_as_lacking(head)
        if head is not None:
            self.sink.reply_started(head)
        if sink := self.end() if last else self.sink:
            sink.reply_data(data, last)

    def _filtered(self, data: bytes, last: bool) -> bytes:
        """Raises MultipartError or Refusal."""
        if (instance_filter := self._filter) is None:
            return data
        admitted = instance_filter.feed(data, last)
        if self._backend.selects:
            return data
        if not last:
            return admitted
        if self._framing.count:
            return admitted + self._framing.closing()
        if instance_filter.unidentified:
            raise Refusal(403, UNCHECKABLE)
        raise Refusal(404, NOT_FOUND, "it sent no instance that a manifest lists")

    def reply_failed(self, refusal: Refusal) -> None:
        if isinstance(refusal, MissingInstances):  # the source is behind manifests of its own
            self.reply_data(refusal.rest, True)
        elif self._elsewhere and refusal.status in (404, 410):
            self.fail(ListedButAbsent(refusal.status, refusal.cause, refusal.detail))
        else:
            self.fail(refusal)
