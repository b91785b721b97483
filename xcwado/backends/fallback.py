"""Answering one request by the first of several attempts that is not refused."""

from collections import deque
from collections.abc import Callable, Container, Iterable

from xcwado.backends.base import BackendHead, Sink, Stream
from xcwado.backends.streams import ForwardingStream
from xcwado.refusal import Refusal

Attempt = Callable[[Sink], Stream]


class FallbackStream(ForwardingStream):
    """A Stream of the first of `attempts` that starts a reply.

    The next is tried only after a refusal with one of `statuses`. The sink gets the last refusal.
    """

    def __init__(self, attempts: Iterable[Attempt], statuses: Container[int], sink: Sink) -> None:
        super().__init__(sink)
        self._attempts, self._statuses = deque(attempts), statuses

    def start(self) -> None:
        self.begin(self._attempts.popleft()(self))

    def reply_started(self, head: BackendHead) -> None:
        self._attempts.clear()
        super().reply_started(head)

    def reply_failed(self, refusal: Refusal) -> None:
        if self._attempts and refusal.status in self._statuses:
            self.start()
        else:
            super().reply_failed(refusal)

    def end(self) -> Sink | None:
        self._attempts.clear()
        return super().end()
