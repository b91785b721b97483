"""Front: routing the instances of one SOAP request, and fetching them from all their backends at once.

A response gives its status and its list of instances before the instances themselves. So they are staged on
disk until every outcome is known. The exception is a job of one backend request whose reply says at its start
what it will bring: that is streamed straight to the caller.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from xcwado.backends.base import FailureKind, InstanceFailure, InstanceRef, Retrieval
from xcwado.config.settings import Listener, Settings, Upstream
from xcwado.dicom.uid import is_token
from xcwado.dicomweb.uri import Resource, Target
from xcwado.gateway import routing
from xcwado.gateway.context import CallerContext
from xcwado.gateway.routing import RouteKind
from xcwado.net.records import CHUNK_BYTES
from xcwado.net.runtime import Signal
from xcwado.refusal import Refusal
from xcwado.xds.soap.envelope import SoapFault
from xcwado.xds.xcai.front_fetch import BackendFetch, FetchRequest
from xcwado.xds.xcai.staging import Extent, StagingArea, StagingFull

BackendKey = tuple[RouteKind, str]

_NO_COMMUNITY = InstanceFailure(
    FailureKind.MISSING_COMMUNITY, "the request gives no HomeCommunityId for it", 400
)
_NOT_A_UID = InstanceFailure(
    FailureKind.UNKNOWN_INSTANCE, "one of its UIDs holds characters that no UID has", 400
)
_MAX_STREAMED = 10_000  # instances; more are staged, since a streamed list is written in one turn
_NO_ROOM = InstanceFailure(
    FailureKind.OUT_OF_RESOURCES, "the gateway has no room to stage it; ask for fewer at once"
)


@dataclass
class RetrievePlan:
    """The instances of one request, grouped by backend. Those that cannot be routed are in `failures`."""

    own_community: str
    by_backend: dict[BackendKey, list[InstanceRef]] = field(default_factory=dict)
    batched: set[BackendKey] = field(default_factory=set)  # the backends that speak SOAP
    failures: dict[InstanceRef, InstanceFailure] = field(default_factory=dict)
    source_keys: dict[tuple[str, str], str] = field(default_factory=dict)  # by community and location

    @property
    def route(self) -> str:
        """Where the request goes, for the request log."""
        routes = [f"{kind}:{name}" for kind, name in self.by_backend]
        return "several" if len(routes) > 1 else "".join(routes) or "-"

    def target(self, document: InstanceRef) -> Target:
        """Return the WADO-RS target that names the same instance, and a source by its key."""
        uids = document[2:]
        resource = Resource("instances", "/studies/{}/series/{}/instances/{}".format(*uids), *uids)
        location = self.source_keys.get(document[:2], document.location)
        return Target(document.community or self.own_community, location, resource, b"", b"", "")


def make_plan(documents: Iterable[InstanceRef], listener: Listener, settings: Settings) -> RetrievePlan:
    """Route each instance, with no I/O. Raises `SoapFault` if the request names too many studies."""
    plan = RetrievePlan(settings.community)
    routes: dict[tuple[str, str], BackendKey | InstanceFailure] = {}
    studies = set()
    for document in documents:
        studies.add(document[:3])
        if len(studies) > settings.limits.patients:  # each study has its own audit record
            raise SoapFault(f"the request names more than {settings.limits.patients} studies")
        if document[:2] not in routes:
            routes[document[:2]] = _route(plan, document, listener, settings)
        route = routes[document[:2]]
        if isinstance(route, InstanceFailure):
            plan.failures[document] = route
        elif not all(map(is_token, document[2:])):
            plan.failures[document] = _NOT_A_UID
        else:
            plan.by_backend.setdefault(route, []).append(document)
    for kind, name in plan.by_backend:
        upstream = (settings.communities if kind == "community" else settings.sources)[name]
        if isinstance(upstream, Upstream) and upstream.soap:
            plan.batched.add((kind, name))
    return plan


def _route(
    plan: RetrievePlan, document: InstanceRef, listener: Listener, settings: Settings
) -> BackendKey | InstanceFailure:
    # A consumer that knows only XDS-I gives no community, and means a source of its own.
    means_own_source = listener.role == "initiating" and settings.source_named(document.location)
    if not document.community and not means_own_source:
        return _NO_COMMUNITY
    target = plan.target(document)
    try:
        route = routing.route(target, listener, settings)
    except Refusal as refusal:
        is_own = target.community == settings.community
        return InstanceFailure(
            FailureKind.UNKNOWN_LOCATION if is_own else FailureKind.UNKNOWN_COMMUNITY, refusal.cause, 404
        )
    if route.kind == "source":
        plan.source_keys[document[:2]] = route.name  # the location may be one of its AE titles
    elif not is_token(document.location):
        return InstanceFailure(
            FailureKind.UNKNOWN_LOCATION, "its RepositoryUniqueId is not a valid identifier", 400
        )
    return route.kind, route.name


def _extend(extents: list[Extent], new: Extent) -> None:
    """Append an extent, joined to the last if they touch, so that small pieces do not each cost memory."""
    if extents and sum(extents[-1]) == new[0] and extents[-1][1] + new[1] <= CHUNK_BYTES:
        extents[-1] = extents[-1][0], extents[-1][1] + new[1]
    else:
        extents.append(new)


class InstanceWriter(Protocol):
    """The receiver of a job's instances when they are streamed. `write_list` is called once, first."""

    def write_list(self, documents: Sequence[InstanceRef]) -> None: ...

    def instance_began(self, document: InstanceRef) -> None: ...

    def instance_data(self, data: bytes, start: int, end: int) -> None: ...

    def instance_ended(self) -> None: ...

    def chunk_ended(self) -> None: ...


class RetrieveJob:
    """The fetching of everything in a `RetrievePlan`, and the outcome for each instance.

    After `run`, each instance is in `staged`, with its extents in `staging_file`, or has been streamed, or is
    in `failures`. A streamed instance that breaks off is in `failures` although it was listed. The owner must
    call `close`, which stops the fetches and frees the staging file.
    """

    def __init__(
        self,
        context: CallerContext,
        staging: StagingArea,
        plan: RetrievePlan,
        syntaxes: Sequence[str],
        may_stream: bool,
    ) -> None:
        config = context.config
        self.plan = plan
        self.failures = dict(plan.failures)
        self.warnings: dict[tuple[str, str], None] = {}  # an ordered set, of `FetchRequest.warnings`
        self.staged: dict[InstanceRef, list[Extent]] = {}
        self.detail = ""  # about a failure, for the operator's log
        self.staging_file = staging.open(config.settings, self._drained)
        self.streaming = False
        self._context, self._may_stream = context, may_stream
        self._fetches = [
            BackendFetch(
                config.backends[key],
                documents,
                syntaxes,
                config.settings.limits,
                self,
                context.node.runtime,
                batched=key in plan.batched,
                remote=key[0] == "community",
            )
            for key, documents in plan.by_backend.items()
        ]
        self._running = len(self._fetches)
        self._finished = Signal()
        self._started = False
        self._writer: InstanceWriter | None = None
        self._arriving: dict[FetchRequest, list[Extent]] = {}
        self._throttled: set[FetchRequest] = set()

    async def run(self, writer: InstanceWriter) -> None:
        """Return when every instance has an outcome. With `may_stream`, they go to `writer` where possible.

        Only the first call starts the work. A later one, for another attempt to respond, only waits.
        """
        if not self._started:
            self._started = True
            if self._may_stream and sum(fetch.requests_left for fetch in self._fetches) == 1:
                self._writer = writer
            for fetch in list(self._fetches):
                fetch.start(self._fetch_done)
        while self._running:
            await self._finished.wait()
        try:
            await self.staging_file.flush()
        except StagingFull as error:
            self.detail = str(error)
            readable = self.staging_file.readable_size
            for document in [d for d, extents in self.staged.items() if sum(extents[-1]) > readable]:
                self.failures[document] = _NO_ROOM
                del self.staged[document]

    def _fetch_done(self) -> None:
        self._running -= 1
        self._finished.fire()

    def close(self) -> None:
        fetches, self._fetches, self._writer = self._fetches, [], None
        for fetch in fetches:
            fetch.stop()
        self.staging_file.close()

    def pause(self) -> None:
        """Pause a streamed job. One that is staged goes at the pace of the disk, and not of the caller."""
        if self.streaming:
            for request in self._in_flight():
                request.pauseProducing()

    def resume(self) -> None:
        if self.streaming:
            for request in self._in_flight():
                request.resumeProducing()

    def _in_flight(self) -> list[FetchRequest]:
        return [request for fetch in self._fetches for request in fetch.in_flight]

    # FetchOwner

    def retrieval_for(self, document: InstanceRef) -> Retrieval:
        context = self._context
        return Retrieval(self.plan.target(document), context.fields, context.request_id, context.via)

    def instance_failed(self, document: InstanceRef, failure: InstanceFailure, detail: str) -> None:
        self.failures[document] = failure
        self.detail = self.detail or detail

    def request_ended(self, request: FetchRequest) -> None:
        self.warnings |= dict.fromkeys(request.warnings)

    def instance_began(self, request: FetchRequest, document: InstanceRef) -> None:
        if self._writer is not None and not self.streaming:
            self._try_streaming(request, self._writer)
        if self._writer is not None:
            self._writer.instance_began(document)
        elif not self.streaming:
            self._arriving[request] = []

    def _try_streaming(self, request: FetchRequest, writer: InstanceWriter) -> None:
        promised = request.promised
        if promised is None or len(request.awaited) + len(self.failures) > _MAX_STREAMED:
            self._writer = None
            return
        self.streaming = True
        self.warnings |= dict.fromkeys(request.warnings)
        self.failures |= {
            d: request.failure_of(uid) for uid, d in request.awaited.items() if uid not in promised
        }
        writer.write_list([document for uid, document in request.awaited.items() if uid in promised])

    def instance_data(self, request: FetchRequest, data: bytes, start: int, end: int) -> None:
        if self._writer is not None:
            self._writer.instance_data(data, start, end)
            return
        try:
            _extend(self._arriving[request], self.staging_file.append(memoryview(data)[start:end]))
        except StagingFull as error:
            self.detail = str(error)
            for fetch in self._fetches:
                fetch.fail_remaining(_NO_ROOM)

    def instance_ended(self, request: FetchRequest, document: InstanceRef) -> None:
        if self._writer is not None:
            self._writer.instance_ended()
        else:
            self.staged[document] = self._arriving.pop(request)

    def chunk_ended(self, request: FetchRequest) -> None:
        if self.streaming and self._writer is not None:
            self._writer.chunk_ended()
        else:
            self.throttle(request)

    def throttle(self, request: FetchRequest) -> None:
        """Pause `request` until the disk has caught up.

        New requests are throttled too, since one for a small instance ends with its first chunk.
        """
        if self.staging_file.backlogged:
            self._throttled.add(request)
            request.pauseProducing()

    def _drained(self) -> None:
        requests, self._throttled = self._throttled, set()
        for request in requests:
            request.resumeProducing()
