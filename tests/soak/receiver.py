"""The ReplyTo address of asynchronous SOAP requests."""

import contextlib
import queue
from typing import NamedTuple

from tests.soak.server import PATIENCE_SECONDS, Server, reset_on_close


class Posted(NamedTuple):
    headers: object
    body: bytes
    framed: bool
    vanished: bool


class Receiver(Server):
    def __init__(self, site):
        super().__init__(site, "viewer.test")
        self.url = f"{self.origin}/answers"
        self._awaited = {}

    def expect(self, plan):
        """Returns the ReplyTo for this request."""
        self._awaited.setdefault(plan.id, (plan, queue.SimpleQueue()))
        return f"{self.url}/{plan.id}"

    def collect(self, plan):
        """What was posted first, or None."""
        try:
            return self._awaited[plan.id][1].get(timeout=PATIENCE_SECONDS)
        except queue.Empty:
            return None

    def answer(self, sock, target, headers, file):
        plan, box = self._awaited[target.rpartition("/")[2]]
        body, framed, vanished = bytearray(), False, False
        with contextlib.suppress(OSError, ValueError):
            if "Content-Length" in headers:
                body += file.read(int(headers["Content-Length"]))
                framed = len(body) == int(headers["Content-Length"])
            while "Content-Length" not in headers and not (framed or vanished):
                size = int(file.readline(), 16)
                body += file.read(size)
                framed = file.read(2) == b"\r\n" and not size
                vanished = plan.fault == "vanish" and len(body) >= plan.at and not framed
            if framed:
                sock.sendall(b"HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n")
        if vanished:
            reset_on_close(sock)
        box.put(Posted(headers, bytes(body[: plan.at] if vanished else body), framed, vanished))
        return framed
