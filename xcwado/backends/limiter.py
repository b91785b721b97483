"""A limit on one backend's concurrent transfers, with a bounded queue in front."""

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from xcwado.backends.base import Backend, Retrieval, Sink, Stream
from xcwado.backends.streams import ForwardingStream
from xcwado.config.settings import Limits
from xcwado.refusal import unavailable


class TransferQueue:
    """The count of running transfers of one source or community, and the queue of waiting ones.

    A transfer fails with a 503 if the queue is full, or if it has waited for `queue_seconds`. The queue
    outlasts a reload, so transfers under the old configuration still count.
    """

    def __init__(self, clock: IReactorTime, limits: Limits) -> None:
        self.active = 0
        self.waiting: dict[_QueuedStream, IDelayedCall] = {}
        self._clock = clock
        self._limits = limits
        self._admitting = False

    def configure(self, limits: Limits) -> None:
        """Apply new limits, and start any waiting transfers that they allow."""
        self._limits = limits
        self._admit()

    def enter(self, transfer: "_QueuedStream") -> None:
        limits = self._limits
        if self.active < limits.upstream_transfers and not self.waiting:
            self.active += 1
            transfer.admit()
        elif len(self.waiting) < limits.upstream_queue:
            seconds = limits.queue_seconds
            self.waiting[transfer] = self._clock.callLater(seconds, self._give_up, transfer, seconds)
        else:
            transfer.reply_failed(unavailable("too many transfers are waiting for this source or community"))

    def _give_up(self, transfer: "_QueuedStream", waited: float) -> None:
        del self.waiting[transfer]
        transfer.reply_failed(unavailable(f"this source or community was still busy after {waited:g} s"))

    def leave(self, transfer: "_QueuedStream") -> None:
        if not transfer.admitted:
            if timer := self.waiting.pop(transfer, None):
                timer.cancel()
            return
        self.active -= 1
        if self.waiting:
            self._admit()

    def _admit(self) -> None:
        if self._admitting:  # a transfer that fails at once must not admit the next from inside `admit`
            return
        self._admitting = True
        try:
            while self.waiting and self.active < self._limits.upstream_transfers:
                transfer = next(iter(self.waiting))
                self.waiting.pop(transfer).cancel()
                self.active += 1
                transfer.admit()
        finally:
            self._admitting = False


class TransferLimiter:
    """A Backend that starts each transfer of another backend only when `queue` admits it."""

    def __init__(self, backend: Backend, queue: TransferQueue) -> None:
        self.party, self.transaction, self.hosts = backend.party, backend.transaction, backend.hosts
        self.backend = backend
        self.queue = queue

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        return _QueuedStream(self, retrieval, sink)

    def close(self) -> None:
        self.backend.close()


class _QueuedStream(ForwardingStream):
    """One transfer. It wraps the backend's stream, so that it can leave the queue when that ends."""

    admitted = False

    def __init__(self, limiter: TransferLimiter, retrieval: Retrieval, sink: Sink) -> None:
        ForwardingStream.__init__(self, sink)
        self._limiter = limiter
        self._retrieval = retrieval

    def start(self) -> None:
        self._limiter.queue.enter(self)

    def admit(self) -> None:
        self.admitted = True
        try:
            self.begin(self._limiter.backend.stream(self._retrieval, self))
        except Exception as error:  # noqa: BLE001 - it may run inside the ending of another request
            self.fail(error)

    def end(self) -> Sink | None:
        sink = ForwardingStream.end(self)
        if sink is not None:
            self._limiter.queue.leave(self)
        return sink
