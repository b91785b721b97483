"""A limit on one backend's concurrent transfers, with a bounded queue in front."""

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from xcwado.backends.base import Backend, Retrieval, Sink, Stream
from xcwado.backends.streams import ForwardingStream
from xcwado.config.settings import Limits
from xcwado.refusal import unavailable


class TransferQueue:
    """The running and the waiting transfers of one source or community. It outlasts reloads."""

    def __init__(self, clock: IReactorTime, limits: Limits) -> None:
        self.active = 0
        self.waiting: dict[_Turn, IDelayedCall] = {}
        self._clock = clock
        self._limits = limits
        self._admitting = False

    def configure(self, limits: Limits) -> None:
        self._limits = limits
        self._admit()

    def enter(self, turn: "_Turn") -> None:
        limits = self._limits
        if self.active < limits.upstream_transfers and not self.waiting:
            self.active += 1
            turn.admit()
        elif len(self.waiting) < limits.upstream_queue:
            seconds = limits.queue_seconds
            self.waiting[turn] = self._clock.callLater(seconds, self._give_up, turn, seconds)
        else:
            turn.reply_failed(unavailable("too many transfers are waiting for this source or community"))

    def _give_up(self, turn: "_Turn", waited: float) -> None:
        del self.waiting[turn]
        turn.reply_failed(unavailable(f"this source or community was still busy after {waited:g} s"))

    def leave(self, turn: "_Turn") -> None:
        if not turn.admitted:
            if timer := self.waiting.pop(turn, None):
                timer.cancel()
            return
        self.active -= 1
        if self.waiting:
            self._admit()

    def _admit(self) -> None:
        if self._admitting:  # a turn that fails at once must not admit the next from inside `admit`
            return
        self._admitting = True
        try:
            while self.waiting and self.active < self._limits.upstream_transfers:
                following = next(iter(self.waiting))
                self.waiting.pop(following).cancel()
                self.active += 1
                following.admit()
        finally:
            self._admitting = False


class TransferLimiter:
    """A backend that makes transfers take turns at another."""

    def __init__(self, backend: Backend, queue: TransferQueue) -> None:
        self.party, self.transaction, self.hosts = backend.party, backend.transaction, backend.hosts
        self.backend = backend
        self.queue = queue

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        return _Turn(self, retrieval, sink)

    def close(self) -> None:
        self.backend.close()


class _Turn(ForwardingStream):
    """Stands between a stream and its sink, to see the end of the transfer."""

    admitted = False

    def __init__(self, admission: TransferLimiter, retrieval: Retrieval, sink: Sink) -> None:
        ForwardingStream.__init__(self, sink)
        self._admission = admission
        self._retrieval = retrieval

    def start(self) -> None:
        self._admission.queue.enter(self)

    def admit(self) -> None:
        self.admitted = True
        try:
            self.begin(self._admission.backend.stream(self._retrieval, self))
        except Exception as error:  # noqa: BLE001 - it may run inside the ending of another request
            self.fail(error)

    def end(self) -> Sink | None:
        sink = ForwardingStream.end(self)
        if sink is not None:
            self._admission.queue.leave(self)
        return sink
