"""The HTTP server under the test doubles: mutual TLS on loopback, and a thread for each connection."""

import contextlib
import http.client
import socket
import socketserver
import ssl
import struct
import threading

PATIENCE_SECONDS = 120


def reset_on_close(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


class Server(socketserver.ThreadingTCPServer):
    """Start it with `site.run`."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, site, name):
        super().__init__(("127.0.0.1", 0), None)
        tls = site.tls(name)
        self._context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tls["trust"])
        self._context.load_cert_chain(tls["certificate"], tls["key"])
        self._context.verify_mode = ssl.CERT_REQUIRED
        self._context.num_tickets = 0  # no gateway resumes a session
        self.origin = f"https://127.0.0.1:{self.server_address[1]}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def answer(self, sock, target, headers, file):
        """Read any body from `file`. Returns whether the connection can take another request."""
        raise NotImplementedError

    def finish_request(self, request, client_address):
        request.settimeout(PATIENCE_SECONDS)
        request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with (
            contextlib.suppress(OSError),
            self._context.wrap_socket(request, server_side=True) as sock,
            sock.makefile("rb") as file,
        ):
            while line := file.readline():
                if not self.answer(sock, line.split()[1].decode(), http.client.parse_headers(file), file):
                    return
