"""Getting a list of instances from one backend: in one order if it speaks SOAP, and else one by one."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

from twisted.internet.interfaces import IDelayedCall

from xcwado.backends.base import Backend, BatchRequest, InstanceFailure, InstanceRef, Retrieval
from xcwado.config.settings import Limits
from xcwado.dicom.syntaxes import EXPLICIT, IMPLICIT
from xcwado.dicomweb.media import DICOM, MULTIPART
from xcwado.net.runtime import Runtime
from xcwado.xds.soap.response import NO_SYNTAX
from xcwado.xds.xcai.fetch_request import FetchListener, FetchRequest

_AS_STORED = "*"
_MAX_CONVERSIONS = 8
_FAILURES_IN_A_ROW = 8  # then the rest are not asked for, since each could take a whole timeout
_LEGS_IN_A_TURN = 128  # a leg may end at once, as for an instance that is not published

_Step = tuple[list[InstanceRef], tuple[str, ...]]  # what to ask for, and the transfer syntaxes tried so far


class FetchOwner(FetchListener, Protocol):
    def retrieval(self, document: InstanceRef) -> Retrieval: ...

    def failed(self, document: InstanceRef, problem: InstanceFailure, detail: str) -> None: ...


def _batches(documents: Sequence[InstanceRef]) -> list[list[InstanceRef]]:
    """One, unless an instance is asked for at two locations, since an answer's parts are known by UID."""
    batches: list[list[InstanceRef]] = []
    seen: dict[str, int] = {}
    for document in documents:
        number = seen[document.instance] = seen.get(document.instance, -1) + 1
        if number == len(batches):
            batches.append([])
        batches[number].append(document)
    return batches


class BackendFetch:
    """The requests to one backend. Each document goes to the client as whole, or as failed."""

    def __init__(
        self,
        backend: Backend,
        documents: Sequence[InstanceRef],
        syntaxes: Sequence[str],
        limits: Limits,
        client: FetchOwner,
        runtime: Runtime,
        *,
        batched: bool,
        remote: bool,
    ) -> None:
        self.legs: set[FetchRequest] = set()
        self._backend, self._syntaxes, self._limits, self._client = backend, syntaxes, limits, client
        self._batched, self._remote = batched, remote
        self._batches = deque(_batches(documents) if batched else ())
        self._singles = deque(() if batched else documents)
        self._retries: deque[_Step] = deque()
        # Archives differ in what they make of several Accept ranges, so each request has one.
        lossless_first = sorted(
            dict.fromkeys(syntaxes), key=lambda syntax: syntax not in (EXPLICIT, IMPLICIT)
        )
        self._ways = [_AS_STORED, *lossless_first[:_MAX_CONVERSIONS]]
        self._worked: dict[str, str] = {}  # by series
        self._failures = 0
        self._reactor = runtime.reactor
        self._advancing = False
        self._later: IDelayedCall | None = None
        self._done: Callable[[], None] | None = None

    @property
    def requests(self) -> int:
        """How many it has yet to make, at the least."""
        return len(self._batches) + len(self._singles)

    def start(self, done: Callable[[], None]) -> None:
        self._done = done
        self._advance()

    def _next(self) -> _Step | None:
        if self._retries:
            return self._retries.popleft()
        if self._batches:
            return self._batches.popleft(), ()
        return ([self._singles.popleft()], ()) if self._singles else None

    def _advance(self) -> None:
        if self._advancing or self._later:  # a leg may end before it has returned from starting
            return
        self._advancing = True
        for _ in range(_LEGS_IN_A_TURN):
            if len(self.legs) >= self._limits.soap_parallel or not (step := self._next()):
                break
            self._ask(*step)
        else:
            self._later = self._reactor.callLater(0, self._go_on)
        self._advancing = False
        if not self.legs and not self._later and self._done is not None:
            done, self._done = self._done, None
            done()

    def _go_on(self) -> None:
        self._later = None
        self._advance()

    def _ask(self, documents: list[InstanceRef], tried: tuple[str, ...]) -> None:
        first = documents[0]
        retrieval = self._client.retrieval(first)
        if self._batched:
            own = retrieval.target.community  # which a source is always told
            named = [d if d.community else d._replace(community=own) for d in documents]
            retrieval = retrieval._replace(batch=BatchRequest(named, self._syntaxes))
        else:
            ways = (self._worked.get(first.series, _AS_STORED), *self._ways)
            tried = (*tried, next(way for way in ways if way not in tried))
            accept = f'{MULTIPART}; type="{DICOM}"; transfer-syntax={tried[-1]}'.encode()
            retrieval = retrieval._replace(fields=retrieval.fields | {b"accept": [accept]})
        leg = FetchRequest(
            documents, self._syntaxes, self._limits, self._client, partial(self._ended, first, tried)
        )
        self.legs.add(leg)
        leg.ask(self._backend, retrieval, self._remote)

    def _ended(self, first: InstanceRef, tried: tuple[str, ...], leg: FetchRequest) -> None:
        self.legs.discard(leg)
        refusal = leg.refusal
        # The rest of the series will need the same, but is never made lossy for that reason alone.
        if tried and not leg.awaited and tried[-1] in (_AS_STORED, EXPLICIT, IMPLICIT):
            self._worked[first.series] = tried[-1]
        # An archive may answer 400 to a transfer syntax that it does not know, and 500 if it cannot convert.
        unsuited = bool(tried and leg.awaited) and (
            leg.problem_of(first.instance) == NO_SYNTAX
            or (refusal is not None and (refusal.status == 400 or (len(tried) > 1 and refusal.status == 502)))
        )
        if unsuited and len(tried) < len(self._ways):
            self._retries.append(([first], tried))
        else:
            for uid, document in leg.awaited.items():
                self._client.failed(document, leg.problem_of(uid), str(refusal or ""))
            failing = refusal is not None and (refusal.status >= 500 or refusal.status == 429)
            self._failures = self._failures + 1 if failing and not unsuited else 0
            if self._failures >= _FAILURES_IN_A_ROW:
                self._drop_the_rest(leg.problem_of(first.instance))
        self._advance()

    def _drop_the_rest(self, problem: InstanceFailure) -> None:
        while step := self._next():
            for document in step[0]:
                self._client.failed(document, problem, "")

    def give_up(self, problem: InstanceFailure) -> None:
        """Whatever has not come by now has this problem."""
        legs, self.legs = self.legs, set()
        for leg in legs:
            leg.stopProducing()
            for document in leg.awaited.values():
                self._client.failed(document, problem, "")
        self._drop_the_rest(problem)
        self._advance()

    def stop(self) -> None:
        later, self._later, self._done = self._later, None, None
        if later is not None:
            later.cancel()
        for queue in (self._batches, self._singles, self._retries):
            queue.clear()
        legs, self.legs = self.legs, set()
        for leg in legs:
            leg.stopProducing()
