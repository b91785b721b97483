"""A limit on one backend's concurrent transfers, with a bounded queue in front."""

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from xcwado.audit.events import Party
from xcwado.backends.base import Backend, Retrieval, Sink, Stream
from xcwado.config.settings import Limits
from xcwado.net.http1 import ReplyHead
from xcwado.refusal import Refusal, unavailable


class Admission:
    """A backend that makes transfers take turns at another."""

    def __init__(self, backend: Backend, clock: IReactorTime, limits: Limits) -> None:
        self.active = 0
        self.waiting: dict[_Turn, IDelayedCall] = {}
        self._clock = clock
        self._admitting = False
        self.configure(backend, limits)

    def configure(self, backend: Backend, limits: Limits) -> None:
        # Those waiting were routed, and will be recorded, as going to the old address.
        if self.waiting and backend.party != self.party:
            self.refuse_waiting()
        self.party: Party | None = backend.party
        self.transaction, self.hosts = backend.transaction, backend.hosts
        self.limits = limits
        self.backend = backend
        self._admit()

    def refuse_waiting(self) -> None:
        for turn in list(self.waiting):
            turn.reply_failed(unavailable("the route changed while this request was waiting"))

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        return _Turn(self, retrieval, sink)

    def enter(self, turn: "_Turn") -> None:
        limits = self.limits
        if self.active < limits.upstream_transfers and not self.waiting:
            self.active += 1
            turn.begin()
        elif len(self.waiting) < limits.upstream_queue:
            self.waiting[turn] = self._clock.callLater(limits.queue_seconds, self._give_up, turn)
        else:
            turn.reply_failed(unavailable("too many transfers are waiting for this source or community"))

    def _give_up(self, turn: "_Turn") -> None:
        del self.waiting[turn]
        waited = self.limits.queue_seconds
        turn.reply_failed(unavailable(f"this source or community was still busy after {waited:g} s"))

    def leave(self, turn: "_Turn", began: bool) -> None:
        if not began:
            if timer := self.waiting.pop(turn, None):
                timer.cancel()
            return
        self.active -= 1
        if self.waiting:
            self._admit()

    def _admit(self) -> None:
        if self._admitting:  # a turn that fails at once must not admit the next from inside `begin`
            return
        self._admitting = True
        try:
            while self.waiting and self.active < self.limits.upstream_transfers:
                following = next(iter(self.waiting))
                self.waiting.pop(following).cancel()
                self.active += 1
                following.begin()
        finally:
            self._admitting = False


class _Turn:
    """Stands between a stream and its sink, to see the end of the transfer."""

    __slots__ = ("_admission", "_paused", "_retrieval", "_sink", "_stream")

    def __init__(self, admission: Admission, retrieval: Retrieval, sink: Sink) -> None:
        self._admission = admission
        self._retrieval = retrieval
        self._sink: Sink | None = sink
        self._stream: Stream | None = None
        self._paused = False

    def start(self) -> None:
        self._admission.enter(self)

    def begin(self) -> None:
        self._stream = self._admission.backend.stream(self._retrieval, self)
        if self._paused:
            self._stream.pauseProducing()
        self._stream.start()

    def _end(self) -> Sink | None:
        sink, stream, self._sink, self._stream = self._sink, self._stream, None, None
        if sink is not None:
            self._admission.leave(self, began=stream is not None)
        return sink

    def reply_started(self, head: ReplyHead) -> None:
        if self._sink is not None:
            self._sink.reply_started(head)

    def reply_data(self, data: bytes, last: bool) -> None:
        if sink := self._end() if last else self._sink:
            sink.reply_data(data, last)

    def reply_failed(self, refusal: Refusal) -> None:
        if sink := self._end():
            sink.reply_failed(refusal)

    def pauseProducing(self) -> None:
        self._paused = True
        if self._stream is not None:
            self._stream.pauseProducing()

    def resumeProducing(self) -> None:
        self._paused = False
        if self._stream is not None:
            self._stream.resumeProducing()

    def stopProducing(self) -> None:
        if self._stream is not None:
            self._stream.stopProducing()
        self._end()
