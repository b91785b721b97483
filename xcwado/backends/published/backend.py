"""A source behind its manifests. Each kind of request is allowed by name; any other is refused."""

from collections.abc import Awaitable, Callable
from functools import partial
from urllib.parse import parse_qsl

from xcwado.backends.base import (
    ABSENT,
    NOT_FOUND,
    SOME_INSTANCES,
    Backend,
    BackendHead,
    BatchRequest,
    Retrieval,
    Sink,
    Stream,
)
from xcwado.backends.instance_filter import (
    LACKING,
    Framing,
    InstanceFilter,
    ListedButAbsent,
    MissingInstances,
    form_of,
)
from xcwado.backends.paging import SearchStream
from xcwado.backends.published.search import filtered_page
from xcwado.backends.streams import StreamWrapper
from xcwado.config.settings import Limits
from xcwado.dicom.uid import is_token
from xcwado.dicomweb.metadata import JSON_TYPES
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.uri import Resource, Target
from xcwado.dicomweb.warnings import ReplyWarning, WarningKind, incomplete
from xcwado.manifests.folder import ListedStudy, Listings, Locations
from xcwado.manifests.model import Listing
from xcwado.net.runtime import Runtime, start_task
from xcwado.refusal import Refusal, malformed

_OF_ONE_INSTANCE = frozenset({"rendered", "thumbnail", "frames", "bulkdata"})
# PS3.18 8.3.3 and 8.3.5. A parameter of an archive's own could choose other data than the path does.
_HARMLESS_PARAMETERS = frozenset(
    {"accept", "charset", "annotation", "quality", "viewport", "window", "iccprofile"}
)
_UNCHECKABLE = "this source serves only what is published, and this cannot be checked against its manifests"
_THUMBNAIL_TRIES = 4
_GENERAL_TEXTS = {WarningKind.INCOMPLETE: SOME_INSTANCES.text}
_WARNED = "The source warned about this reply"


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


def _in_general_words(head: BackendHead) -> BackendHead:
    """Replace the text of an archive's Warnings, which could tell of what is not published."""
    kinds = dict.fromkeys(warning.kind for warning in head.warnings)
    return head._replace(warnings=[ReplyWarning(_GENERAL_TEXTS.get(kind, _WARNED), kind) for kind in kinds])


def _has_harmless_query(target: Target) -> bool:
    names = {name.lower() for name, _ in parse_qsl(target.source_query.decode(), keep_blank_values=True)}
    return names <= _HARMLESS_PARAMETERS


def _thumbnails(target: Target, listing: Listing) -> list[Target]:
    """Requests for the thumbnail of one instance in each of a few series, since some hold no picture."""
    study, targets = target.resource.study, []
    for series in sorted(filter(is_token, listing))[:_THUMBNAIL_TRIES]:
        if uid := min(filter(is_token, listing[series]), default=""):
            path = f"/studies/{study}/series/{series}/instances/{uid}/thumbnail"
            targets.append(target._replace(resource=Resource("thumbnail", path, study, series, uid)))
    return targets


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
        self._untried: list[Target] = []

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

    def _retrieve(self, study: ListedStudy) -> Stream:
        target = self._retrieval.target
        resource = target.resource
        listing = _within(study.listing, resource)
        if self._retrieval.only is not None:
            listing = _common(listing, self._retrieval.only)
        if not listing:  # in the same words as for what does not exist
            raise Refusal(404, NOT_FOUND, "no manifest lists it")
        harmless, selects = _has_harmless_query(target), self._backend.selects
        if resource.kind in ("instances", "metadata") and not (selects and resource.instance):
            self._listing = listing
            if not resource.series:
                self._elsewhere = _elsewhere(study.locations, target.location)
        elif selects or (harmless and resource.instance and resource.kind in _OF_ONE_INSTANCE):
            pass
        elif harmless and resource.kind == "thumbnail" and (targets := _thumbnails(target, listing)):
            target, *self._untried = targets
        else:
            raise Refusal(403, _UNCHECKABLE)
        return self._backend.source.stream(self._retrieval._replace(target=target, only=listing), self)

    def reply_started(self, head: BackendHead) -> None:
        self._untried = []
        if not self._backend.selects and self._retrieval.target.resource.kind != "search":
            head = _in_general_words(head)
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
        self._required = {series: uids for series, uids in listing.items() if series not in self._elsewhere}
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
            head = head.with_warnings([incomplete(LACKING.capitalize())])._replace(status=206)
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
            raise Refusal(403, _UNCHECKABLE)
        raise Refusal(404, NOT_FOUND, "it sent no instance that a manifest lists")

    def reply_failed(self, refusal: Refusal) -> None:
        if isinstance(refusal, MissingInstances):  # the source is behind manifests of its own
            self.reply_data(refusal.rest, True)
        elif self._untried and self.sink is not None and refusal.status in (400, 404, 406):
            self.begin(
                self._backend.source.stream(self._retrieval._replace(target=self._untried.pop(0)), self)
            )
        elif self._elsewhere and refusal.status in (404, 410):
            self.fail(ListedButAbsent(refusal.status, refusal.cause, refusal.detail))
        else:
            self.fail(refusal)
