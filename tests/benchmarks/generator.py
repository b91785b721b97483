"""An origin for studies too large to store: /studies/KIND.COUNT is COUNT copies of one part, chunked.

Run as `python -m tests.benchmarks.generator PORT CERTIFICATE KEY CA`.
"""

import contextlib
import socket
import ssl
import sys
import threading
from functools import partial

from tests.benchmarks.bodies import CLOSING, CONTENT_TYPE, slice_part, small_part
from tests.support.processes import Process, free_port, listening_sockets
from tests.support.shared import ROOT
from tests.support.wire import chunk

SLICES, SMALL = 1, 2


def parts():
    return {SLICES: slice_part(), SMALL: small_part()}


def _serve(chunks, sock):
    while request := sock.recv(65536):
        kind, count = map(int, request.split()[1].rpartition(b"/")[2].split(b"."))
        head = f"HTTP/1.1 200 OK\r\nContent-Type: {CONTENT_TYPE}\r\nTransfer-Encoding: chunked\r\n\r\n"
        sock.sendall(head.encode())
        for _ in range(count):
            sock.sendall(chunks[kind])
        sock.sendall(chunk(CLOSING) + chunk(b""))


def listen(serve, port, certificate, key, ca):
    """Calls `serve` with each TLS socket, in a thread of its own."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=ca)
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_cert_chain(certificate, key)

    def attend(raw):
        with contextlib.suppress(OSError), context.wrap_socket(raw, server_side=True) as sock:
            serve(sock)

    with socket.create_server(("127.0.0.1", int(port)), backlog=4096) as server:
        while True:
            raw = server.accept()[0]
            raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # Or a thousand stalled transfers would take all of the kernel's memory for sockets.
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 256 * 1024)
            threading.Thread(target=attend, args=(raw,), daemon=True).start()


def start(site, module, *arguments):
    """Runs this module or another that calls `listen`, and returns its URL."""
    port = free_port()
    command = [sys.executable, "-m", module.__name__, *arguments, port, *site.tls("localhost").values()]
    origin = site.run(Process(command, site.folder / f"origin-{port}.log", cwd=ROOT))
    origin.wait_until(lambda: listening_sockets(origin.pid))
    return f"https://127.0.0.1:{port}"


if __name__ == "__main__":
    listen(partial(_serve, {kind: chunk(part) for kind, part in parts().items()}), *sys.argv[1:])
