"""Relaying a reply under another head."""

from collections.abc import Callable

from xcwado.backends.base import BackendHead, Opener, Retrieval, Sink, Stream
from xcwado.backends.streams import ForwardingStream
from xcwado.refusal import Refusal


def changing_head(
    change: Callable[[BackendHead], BackendHead], send: Opener, retrieval: Retrieval, sink: Sink
) -> Stream:
    """The stream that `send` opens, with its head put through `change`, which may raise a Refusal."""
    stream = _ChangedHead(change, sink)
    return stream.wrap(send(retrieval, stream))


class _ChangedHead(ForwardingStream):
    """The stream of `changing_head`."""

    def __init__(self, change: Callable[[BackendHead], BackendHead], sink: Sink) -> None:
        super().__init__(sink)
        self._change = change

    def reply_started(self, head: BackendHead) -> None:
        try:
            head = self._change(head)
        except Refusal as refusal:
            self.fail(refusal)
        else:
            super().reply_started(head)
