"""A test double of an archive, in WADO-RS and in RAD-69, that misbehaves as each request's plan says.

pause          sends the rest after a moment
hold           sends the rest once `release` is set
stall          sends no more, and waits for the gateway to give up
cut            closes the connection
reset          resets the connection
truncate       ends the HTTP message in good order, with its content unfinished
busy look-up   answers 503 when a gateway asks whose the images are
no metadata    answers 501 when it asks that by metadata
"""

import threading
import time
from http import HTTPStatus

from tests.soak.archive import XML, Reply, reply_to, soap_reply_to
from tests.soak.plan import SOURCE_FAULTS
from tests.soak.routes import HEADERLESS
from tests.soak.server import PATIENCE_SECONDS, Server, reset_on_close

PAUSE_SECONDS = 0.2
_PIECE_BYTES = 100_000
_ENDING_BYTES = 8  # less this many, no reply has its closing delimiter or bracket


class Source(Server):
    """`plans`, `struck` and `looked_up` are by request id."""

    def __init__(self, site):
        super().__init__(site, "archive.test")
        self.url, self.soap_url = f"{self.origin}/dicom-web", f"{self.origin}/soap"
        self.plans = {}
        self.struck = {}  # the faults that really happened
        self.looked_up = set()
        self.release = threading.Event()

    def __exit__(self, *_):
        self.release.set()
        super().__exit__()

    def answer(self, sock, target, headers, file):
        plan = self.plans[headers["X-Request-Id"]]
        if target == "/soap":
            request = file.read(length := int(headers["Content-Length"]))
            if len(request) < length:
                return False
            reply = soap_reply_to(request)
        else:
            reply = reply_to(target, xml=XML in headers.get("Accept", ""))
        if plan.kind in HEADERLESS and not plan.route.soap_after and reply.resource != plan.resource:
            return self._send(sock, plan._replace(fault=""), self._look_up(plan, reply))
        # Where a gateway makes several requests of one, only the first is struck.
        spared = plan.id in self.struck and not plan.relayed
        if plan.fault not in (*SOURCE_FAULTS, "hold") or spared or not reply.body:
            plan = plan._replace(fault="")
        return self._send(sock, plan, reply)

    def _look_up(self, plan, reply):
        self.looked_up.add(plan.id)
        if plan.fault == "busy look-up" or (plan.fault, reply.resource) == ("no metadata", "metadata"):
            self.struck[plan.id] = plan.fault
            return Reply(reply.resource, "text/plain", b"no", 503 if plan.fault == "busy look-up" else 501)
        return reply

    def _send(self, sock, plan, reply):
        fault, body = plan.fault, reply.body
        at = len(body)
        if fault:
            self.struck[plan.id] = fault
            at = plan.at % (len(body) + 1)  # the place was chosen in the reply to the client's own request
        if fault == "truncate":
            body = body[: min(at, len(body) - _ENDING_BYTES)]
        framing = plan.framing if reply.status == 200 else "length"
        header = {
            "chunked": "Transfer-Encoding: chunked",
            "length": f"Content-Length: {len(body)}",
            "close": "Connection: close",
        }[framing]

        def send(data):
            for start in range(0, len(data), _PIECE_BYTES):
                piece = data[start : start + _PIECE_BYTES]
                sock.sendall(b"%x\r\n%b\r\n" % (len(piece), piece) if framing == "chunked" else piece)

        status = f"{reply.status} {HTTPStatus(reply.status).phrase}"
        sock.sendall(f"HTTP/1.1 {status}\r\nContent-Type: {reply.content_type}\r\n{header}\r\n\r\n".encode())
        send(body[:at])
        match fault:
            case "pause":
                time.sleep(PAUSE_SECONDS)
            case "hold":
                self.release.wait(PATIENCE_SECONDS)
            case "stall":
                sock.recv(1)
                return False
            case "reset":
                reset_on_close(sock)
                return False
            case "cut":
                return False
        send(body[at:])
        if framing == "chunked":
            sock.sendall(b"0\r\n\r\n")
        if framing == "close":
            sock.unwrap()
        return framing != "close"
