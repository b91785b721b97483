"""A limit on one backend's concurrent transfers, with a bounded queue in front."""

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from xcwado.audit.events import Party
from xcwado.backends.base import Backend, Retrieval, Sink, Stream
from xcwado.backends.relay import Forwarder
from xcwado.config.settings import Limits
from xcwado.refusal import unavailable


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

    def close(self) -> None:
        self.refuse_waiting()
        self.backend.close()

    def refuse_waiting(self) -> None:
        for turn in list(self.waiting):
            turn.reply_failed(unavailable("the route changed while this request was waiting"))

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        return _Turn(self, retrieval, sink)

    def enter(self, turn: "_Turn") -> None:
        limits = self.limits
        if self.active < limits.upstream_transfers and not self.waiting:
            self.active += 1
            turn.admit()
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
        if self._admitting:  # a turn that fails at once must not admit the next from inside `admit`
            return
        self._admitting = True
        try:
            while self.waiting and self.active < self.limits.upstream_transfers:
                following = next(iter(self.waiting))
                self.waiting.pop(following).cancel()
                self.active += 1
                following.admit()
        finally:
            self._admitting = False


class _Turn(Forwarder):
    """Stands between a stream and its sink, to see the end of the transfer."""

    def __init__(self, admission: Admission, retrieval: Retrieval, sink: Sink) -> None:
        Forwarder.__init__(self, sink)
        self._admission = admission
        self._retrieval = retrieval

    def start(self) -> None:
        self._admission.enter(self)

    def admit(self) -> None:
        self.begin(self._admission.backend.stream(self._retrieval, self))

    def end(self) -> Sink | None:
        began = self.stream is not None
        sink = Forwarder.end(self)
        if sink is not None:
            self._admission.leave(self, began)
        return sink
