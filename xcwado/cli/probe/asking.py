"""One request through the gateway's own client. Only an error's first words are kept, or a SOAP answer."""

from twisted.internet.defer import Deferred

from xcwado.cli.probe.verdicts import Answer
from xcwado.net.client import ConnectionPool, HttpCall
from xcwado.net.connect import LinkError
from xcwado.net.http1 import ReplyHead

_TEXT_BYTES = 1024
_SOAP_BYTES = 256 * 1024


def ask(pool: ConnectionPool, request: bytes, soap: bytes = b"") -> Deferred[Answer]:
    """`soap` is the body of a POST. Fails with LinkError."""
    return _Question(pool, request, soap).done


class _Question:
    def __init__(self, pool: ConnectionPool, request: bytes, soap: bytes) -> None:
        self._head: ReplyHead | None = None
        self._body = b""
        self._soap = bool(soap)
        self._call = HttpCall(pool, request, self, (lambda: iter([soap])) if soap else None)
        self.done: Deferred[Answer] = Deferred(lambda _: self._call.stopProducing())
        self._call.start()

    def head_received(self, head: ReplyHead) -> None:
        self._head = head
        if head.status < 400 and not (self._soap and head.status == 200 and head.length != 0):
            self._finish(head)

    def body_received(self, data: bytes, last: bool) -> None:
        assert self._head is not None
        self._body += data
        if last or len(self._body) >= (_SOAP_BYTES if self._soap else _TEXT_BYTES):
            self._finish(self._head)

    def link_failed(self, error: LinkError) -> None:
        if self._head is None or self._head.status == 200:
            self.done.errback(error)
        else:
            self._finish(self._head)

    def _finish(self, head: ReplyHead) -> None:
        self._call.stopProducing()
        content_type, location = (
            head.fields.get(name, [b""])[0].decode("latin-1") for name in (b"content-type", b"location")
        )
        text = self._body[:_TEXT_BYTES].decode(errors="replace")
        media_type = content_type.partition(";")[0].strip().lower()
        self.done.callback(
            Answer(head.status, media_type, text, location, content_type.encode("latin-1"), self._body)
        )
