"""Everything that one SOAP request asks for, from all its backends at once.

The answer's status and list come before its images. So instances wait on a stage until every outcome is
known, unless there is a single leg and it says at its start what it will bring.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from xcwado.backends.base import FailureKind, InstanceFailure, InstanceRef, Retrieval
from xcwado.config.settings import Listener, Settings, Upstream
from xcwado.dicom.uid import is_token
from xcwado.dicomweb.uri import Resource, Target
from xcwado.gateway import routing
from xcwado.gateway.context import RequestContext
from xcwado.gateway.routing import RouteKind
from xcwado.net.records import CHUNK_BYTES
from xcwado.net.runtime import Signal
from xcwado.refusal import Refusal
from xcwado.xds.soap.envelope import SoapFault
from xcwado.xds.xcai.front_fetch import BackendFetch, FetchRequest
from xcwado.xds.xcai.staging import Extent, StagingArea, StagingFull

Place = tuple[RouteKind, str]

_NO_COMMUNITY = InstanceFailure(
    FailureKind.MISSING_COMMUNITY, "the request gives no HomeCommunityId for it", 400
)
_NOT_A_UID = InstanceFailure(
    FailureKind.UNKNOWN_INSTANCE, "one of its UIDs holds characters that no UID has", 400
)


@dataclass
class RetrievePlan:
    own: str  # this community
    errands: dict[Place, list[InstanceRef]] = field(default_factory=dict)
    batched: set[Place] = field(default_factory=set)  # those that speak SOAP
    failures: dict[InstanceRef, InstanceFailure] = field(default_factory=dict)

    def target(self, document: InstanceRef) -> Target:
        uids = document[2:]
        resource = Resource("instances", "/studies/{}/series/{}/instances/{}".format(*uids), *uids)
        return Target(document.community or self.own, document.location, resource, b"", b"", "")


def make_plan(documents: Iterable[InstanceRef], listener: Listener, settings: Settings) -> RetrievePlan:
    """Raises a Fault."""
    plan = RetrievePlan(settings.community)
    routes: dict[tuple[str, str], Place | InstanceFailure] = {}
    studies = set()
    for document in documents:
        studies.add(document[:3])
        if len(studies) > settings.limits.patients:  # each has a record of its own
            raise SoapFault(f"the request names more than {settings.limits.patients} studies")
        if document[:2] not in routes:
            routes[document[:2]] = _route(plan, document, listener, settings)
        found = routes[document[:2]]
        if isinstance(found, InstanceFailure):
            plan.failures[document] = found
        elif not all(map(is_token, document[2:])):
            plan.failures[document] = _NOT_A_UID
        else:
            plan.errands.setdefault(found, []).append(document)
    for kind, name in plan.errands:
        place = (settings.communities if kind == "community" else settings.sources)[name]
        if isinstance(place, Upstream) and place.soap:
            plan.batched.add((kind, name))
    return plan


def _route(
    plan: RetrievePlan, document: InstanceRef, listener: Listener, settings: Settings
) -> Place | InstanceFailure:
    # A consumer that knows only XDS-I gives no community, and means a source of its own.
    if not document.community and (
        listener.role != "initiating" or document.location not in settings.sources
    ):
        return _NO_COMMUNITY
    target = plan.target(document)
    try:
        route = routing.route(target, listener, settings)
    except Refusal as refusal:
        is_own = target.community == settings.community
        return InstanceFailure(
            FailureKind.UNKNOWN_LOCATION if is_own else FailureKind.UNKNOWN_COMMUNITY, refusal.cause, 404
        )
    if not is_token(document.location):
        return InstanceFailure(
            FailureKind.UNKNOWN_LOCATION, "its RepositoryUniqueId is not a valid identifier", 400
        )
    return route.kind, route.name


_MAX_STREAMED = 10_000  # their list is written in one go
_NO_ROOM = InstanceFailure(
    FailureKind.OUT_OF_RESOURCES, "the gateway has no room to stage it; ask for fewer at once"
)


def _extend(extents: list[Extent], new: Extent) -> None:
    """Neighbours are joined, or a peer that sends small pieces would cost memory for each."""
    if extents and sum(extents[-1]) == new[0] and extents[-1][1] + new[1] <= CHUNK_BYTES:
        extents[-1] = extents[-1][0], extents[-1][1] + new[1]
    else:
        extents.append(new)


class InstanceWriter(Protocol):
    """Takes instances as they arrive, once it has their list."""

    def listed(self, documents: Sequence[InstanceRef]) -> None: ...

    def began(self, document: InstanceRef) -> None: ...

    def data(self, data: bytes, start: int, end: int) -> None: ...

    def whole(self) -> None: ...

    def chunk_ended(self) -> None: ...


class RetrieveJob:
    """The outcome of each instance of a plan: it is `staged`, has streamed by, or is in `failures`."""

    def __init__(
        self, context: RequestContext, staging: StagingArea, plan: RetrievePlan, syntaxes: Sequence[str]
    ) -> None:
        config = context.config
        self.plan = plan
        self.failures = dict(plan.failures)
        self.staged: dict[InstanceRef, list[Extent]] = {}
        self.detail = ""  # of the first failure, for the operator
        self.stage = staging.open(config.settings, self._drained)
        self.streaming = False
        self._context = context
        # Now, so that a reload cannot send the rest to a place that the records do not name.
        self.backends = {place: config.backends[place] for place in plan.errands}
        self._errands = [
            BackendFetch(
                self.backends[place],
                documents,
                syntaxes,
                config.settings.limits,
                self,
                context.node.runtime,
                batched=place in plan.batched,
                remote=place[0] == "community",
            )
            for place, documents in plan.errands.items()
        ]
        self._running = len(self._errands)
        self._finished = Signal()
        self._started = False
        self._passage: InstanceWriter | None = None
        self._arriving: dict[FetchRequest, list[Extent]] = {}
        self._held_up: set[FetchRequest] = set()

    async def run(self, passage: InstanceWriter | None) -> None:
        """Returns when every instance is staged, or has gone through `passage`, or has a problem."""
        if not self._started:
            self._started = True
            self._passage = passage if sum(errand.requests for errand in self._errands) == 1 else None
            for errand in list(self._errands):
                errand.start(self._errand_done)
        while self._running:
            await self._finished.wait()
        try:
            await self.stage.settle()
        except StagingFull as error:
            self.detail = str(error)
            for document in [d for d, extents in self.staged.items() if sum(extents[-1]) > self.stage.intact]:
                self.failures[document] = _NO_ROOM
                del self.staged[document]

    def _errand_done(self) -> None:
        self._running -= 1
        self._finished.fire()

    def close(self) -> None:
        errands, self._errands, self._passage = self._errands, [], None
        for errand in errands:
            errand.stop()
        self.stage.close()

    def pause(self) -> None:
        if self.streaming:
            for leg in self._legs():
                leg.pauseProducing()

    def resume(self) -> None:
        if self.streaming:
            for leg in self._legs():
                leg.resumeProducing()

    def _legs(self) -> list[FetchRequest]:
        return [leg for errand in self._errands for leg in errand.legs]

    # For the errands

    def retrieval(self, document: InstanceRef) -> Retrieval:
        context = self._context
        via = (*context.hops, context.config.pseudonym)
        return Retrieval(self.plan.target(document), context.request.fields, context.request_id, via)

    def failed(self, document: InstanceRef, failure: InstanceFailure, detail: str) -> None:
        self.failures[document] = failure
        self.detail = self.detail or detail

    def began(self, leg: FetchRequest, document: InstanceRef) -> None:
        if self._passage is not None and not self.streaming:
            self._try_streaming(leg, self._passage)
        if self._passage is not None:
            self._passage.began(document)
        elif not self.streaming:
            self._arriving[leg] = []

    def _try_streaming(self, leg: FetchRequest, passage: InstanceWriter) -> None:
        promised = leg.promised
        if promised is None or len(leg.awaited) + len(self.failures) > _MAX_STREAMED:
            self._passage = None
            return
        self.streaming = True
        self.failures |= {d: leg.failure_of(uid) for uid, d in leg.awaited.items() if uid not in promised}
        passage.listed([document for uid, document in leg.awaited.items() if uid in promised])

    def data(self, leg: FetchRequest, data: bytes, start: int, end: int) -> None:
        if self._passage is not None:
            self._passage.data(data, start, end)
            return
        try:
            _extend(self._arriving[leg], self.stage.append(memoryview(data)[start:end]))
        except StagingFull as error:
            self.detail = str(error)
            for errand in self._errands:
                errand.give_up(_NO_ROOM)

    def whole(self, leg: FetchRequest, document: InstanceRef) -> None:
        if self._passage is not None:
            self._passage.whole()
        else:
            self.staged[document] = self._arriving.pop(leg)

    def chunk_ended(self, leg: FetchRequest) -> None:
        if self.streaming and self._passage is not None:
            self._passage.chunk_ended()
        else:
            self.pace(leg)

    def pace(self, leg: FetchRequest) -> None:
        """New legs wait too, since one that brings a small instance ends with its first chunk."""
        if self.stage.backlogged:
            self._held_up.add(leg)
            leg.pauseProducing()

    def _drained(self) -> None:
        legs, self._held_up = self._held_up, set()
        for leg in legs:
            leg.resumeProducing()
