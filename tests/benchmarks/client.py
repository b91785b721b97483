"""A lean blocking HTTP client that checks every byte."""

import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice

_BLOCK = 256 * 1024


class Connection:
    def __init__(self, context, port, base):
        raw = socket.create_connection(("127.0.0.1", port), timeout=120)
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = context.wrap_socket(raw, server_hostname="localhost")
        self._file = self.socket.makefile("rb", 16384)
        self._base = base
        self._content_type = b""

    def ask(self, path):
        """`path` is what follows /studies/."""
        kind = "octet-stream" if "/frames/" in path else "dicom"
        multipart = f'multipart/related; type="application/{kind}"; transfer-syntax=*'
        accept = "application/dicom+json" if path.endswith("/metadata") else multipart
        lines = f"GET {self._base}/studies/{path} HTTP/1.1\r\nHost: localhost\r\nAccept: {accept}\r\n\r\n"
        self.socket.sendall(lines.encode())

    def post(self, path, content_type, body):
        lines = f"POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: {content_type}\r\n"
        self.socket.sendall(f"{lines}Content-Length: {len(body)}\r\n\r\n".encode() + body)

    def parts(self):
        """The headers and the payload of each part of the next reply, holding one at a time."""
        held, delimiter, searched, opened = bytearray(b"\r\n"), None, 0, False
        for block in self.blocks():
            delimiter = delimiter or b"\r\n--" + re.search(rb'boundary="?([^";\s]+)', self._content_type)[1]
            held += block
            while (end := held.find(delimiter, searched)) >= 0:
                if opened:
                    start = held.index(b"\r\n\r\n")
                    yield held[:start].decode(), held[start + 4 : end]
                del held[: end + len(delimiter)]
                searched, opened = 0, True
            searched = max(len(held) - len(delimiter), 0)
        assert held == b"--\r\n", "the end differs"

    def blocks(self):
        """The body of the next reply."""
        status, length = self._file.readline(), None
        assert status.startswith(b"HTTP/1.1 200"), status
        while (line := self._file.readline()) != b"\r\n":
            assert line, "the reply was cut"
            if line[:15].lower() == b"content-length:":
                length = int(line[15:])
            elif line[:13].lower() == b"content-type:":
                self._content_type = line[13:]
        if length is not None:
            yield from self._read(length)
            return
        while size := int(self._file.readline(), 16):
            yield from self._read(size)
            self._file.readline()
        self._file.readline()

    def _read(self, size):
        first = True
        while size:
            block = self._file.read1(size) if first else self._file.read(min(size, _BLOCK))
            assert block, "the reply was cut"
            size, first = size - len(block), False
            yield block

    def get(self, path, expected):
        """Returns the seconds to the first byte of the body."""
        began, first_byte, position = time.perf_counter(), None, 0
        self.ask(path)
        for block in self.blocks():
            first_byte = first_byte or time.perf_counter() - began
            assert expected.startswith(block, position), "the bytes differ"
            position += len(block)
        assert position == len(expected), "the length differs"
        return first_byte

    def get_repeated(self, study, part, count, closing, pace=lambda _position: None):
        """Check a body that is `part`, `count` times, without holding it."""
        window, position, end = part * (2 + _BLOCK // len(part)), 0, len(part) * count
        self.ask(study)
        tail = b""
        for block in self.blocks():
            inside = max(min(len(block), end - position), 0)
            assert window.startswith(block[:inside], position % len(part)), "the bytes differ"
            tail += block[inside:]
            position += len(block)
            pace(position)
        assert (position, tail) == (end + len(closing), closing), "the end differs"

    def close(self):
        self._file.close()
        self.socket.close()


def run_load(connections, expected, requests):
    """Share `requests` among the connections, each asking again as soon as it has an answer.

    `expected` has bodies by path, which are asked for in turn.
    """
    asks = list(islice(cycle(expected.items()), requests))

    def work(number):
        for path, body in asks[number :: len(connections)]:
            connections[number].get(path, body)

    with ThreadPoolExecutor(len(connections)) as pool:
        list(pool.map(work, range(len(connections))))
