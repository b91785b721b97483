"""An origin for studies too large to store: /studies/KIND.COUNT is COUNT copies of one part, chunked.

Run as `python -m tests.benchmarks.generator PORT CERTIFICATE KEY CA`.
"""

import contextlib
import socket
import ssl
import sys
import threading

from tests.benchmarks.bodies import CLOSING, CONTENT_TYPE, slice_part, small_part
from tests.support.wire import chunk

SLICES, SMALL = 1, 2


def parts():
    return {SLICES: slice_part(), SMALL: small_part()}


def _serve(context, raw, chunks):
    with contextlib.suppress(OSError), context.wrap_socket(raw, server_side=True) as sock:
        while request := sock.recv(65536):
            kind, count = map(int, request.split()[1].rpartition(b"/")[2].split(b"."))
            head = f"HTTP/1.1 200 OK\r\nContent-Type: {CONTENT_TYPE}\r\nTransfer-Encoding: chunked\r\n\r\n"
            sock.sendall(head.encode())
            for _ in range(count):
                sock.sendall(chunks[kind])
            sock.sendall(chunk(CLOSING) + chunk(b""))


def main(port, certificate, key, ca):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=ca)
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_cert_chain(certificate, key)
    chunks = {kind: chunk(part) for kind, part in parts().items()}
    with socket.create_server(("127.0.0.1", int(port)), backlog=4096) as server:
        while True:
            raw = server.accept()[0]
            raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # Or a thousand stalled transfers would take all of the kernel's memory for sockets.
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 256 * 1024)
            threading.Thread(target=_serve, args=(context, raw, chunks), daemon=True).start()


if __name__ == "__main__":
    main(*sys.argv[1:])
