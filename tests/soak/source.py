"""A test double of a WADO-RS archive, over mutual TLS, that misbehaves as each request's plan says.

pause      sends the rest after a moment
hold       sends the rest once `release` is set
stall      sends no more, and waits for the gateway to give up
cut        closes the connection
reset      resets the connection
truncate   ends the HTTP message in good order, with the multipart body unfinished
"""

import contextlib
import http.client
import socket
import socketserver
import ssl
import struct
import threading
import time

from tests.soak.plan import SOURCE_FAULTS
from tests.soak.studies import CONTENT_TYPE, study

PAUSE_SECONDS = 0.2
_PATIENCE_SECONDS = 120
_PIECE_BYTES = 100_000


def reset_on_close(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


class Source(socketserver.ThreadingTCPServer):
    """Start it with `site.run`. `plans` and `struck` are by request id."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, site):
        super().__init__(("127.0.0.1", 0), None)
        tls = site.tls("archive.test")
        self._context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tls["trust"])
        self._context.load_cert_chain(tls["certificate"], tls["key"])
        self._context.verify_mode = ssl.CERT_REQUIRED
        self.url = f"https://127.0.0.1:{self.server_address[1]}/dicom-web"
        self.plans = {}
        self.struck = {}  # the faults that really happened
        self.release = threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.release.set()
        self.shutdown()
        self.server_close()

    def finish_request(self, request, client_address):
        request.settimeout(_PATIENCE_SECONDS)
        request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with (
            contextlib.suppress(OSError),
            self._context.wrap_socket(request, server_side=True) as sock,
            sock.makefile("rb") as file,
        ):
            while line := file.readline():
                plan = self.plans[http.client.parse_headers(file)["X-Request-Id"]]
                number = int(line.split()[1].rpartition(b".")[2])
                if not self._answer(sock, plan, study(number).body):
                    return

    def _answer(self, sock, plan, body):
        """Returns whether the connection can take another request."""
        fault = plan.fault if plan.fault in (*SOURCE_FAULTS, "hold") else ""
        at = plan.at if fault else len(body)
        if fault == "truncate":
            body = body[:at]
        framing = {
            "chunked": "Transfer-Encoding: chunked",
            "length": f"Content-Length: {len(body)}",
            "close": "Connection: close",
        }[plan.framing]

        def send(data):
            for start in range(0, len(data), _PIECE_BYTES):
                piece = data[start : start + _PIECE_BYTES]
                sock.sendall(b"%x\r\n%b\r\n" % (len(piece), piece) if plan.framing == "chunked" else piece)

        sock.sendall(f"HTTP/1.1 200 OK\r\nContent-Type: {CONTENT_TYPE}\r\n{framing}\r\n\r\n".encode())
        send(body[:at])
        if fault:
            self.struck[plan.id] = fault
        match fault:
            case "pause":
                time.sleep(PAUSE_SECONDS)
            case "hold":
                self.release.wait(_PATIENCE_SECONDS)
            case "stall":
                sock.recv(1)
                return False
            case "reset":
                reset_on_close(sock)
                return False
            case "cut":
                return False
        send(body[at:])
        if plan.framing == "chunked":
            sock.sendall(b"0\r\n\r\n")
        if plan.framing == "close":
            sock.unwrap()
        return plan.framing != "close"
