"""One GET through the gateway's own client, of which only the status and an error's first words are kept."""

from twisted.internet.defer import Deferred

from xcwado.cli.probe.verdicts import Answer
from xcwado.net.client import Call, Pool
from xcwado.net.connect import LinkError
from xcwado.net.http1 import ReplyHead

_TEXT_BYTES = 1024


def ask(pool: Pool, request: bytes) -> Deferred[Answer]:
    """Fails with LinkError."""
    return _Question(pool, request).done


class _Question:
    def __init__(self, pool: Pool, request: bytes) -> None:
        self._head: ReplyHead | None = None
        self._body = b""
        self._call = Call(pool, request, self)
        self.done: Deferred[Answer] = Deferred(lambda _: self._call.stopProducing())
        self._call.start()

    def head_received(self, head: ReplyHead) -> None:
        self._head = head
        if head.status < 400:
            self._finish(head)

    def body_received(self, data: bytes, last: bool) -> None:
        assert self._head is not None
        self._body += data
        if last or len(self._body) >= _TEXT_BYTES:
            self._finish(self._head)

    def link_failed(self, error: LinkError) -> None:
        if self._head is None:
            self.done.errback(error)
        else:
            self._finish(self._head)

    def _finish(self, head: ReplyHead) -> None:
        self._call.stopProducing()
        content_type, location = (
            head.fields.get(name, [b""])[0].decode("latin-1") for name in (b"content-type", b"location")
        )
        text = self._body[:_TEXT_BYTES].decode(errors="replace")
        self.done.callback(
            Answer(head.status, content_type.partition(";")[0].strip().lower(), text, location)
        )
