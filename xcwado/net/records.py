"""Encrypting and decrypting in bulk, between an SSL.Connection's memory BIOs and two shared buffers.

pyOpenSSL's `recv` and `bio_read` allocate a buffer for each call and then copy it, and `recv` yields one
16 KiB record at a time; together that was a quarter of a relay's work. So the calls on the data path go
straight to OpenSSL. This is the only module that uses pyOpenSSL's private names, and setup.py caps its
version for that reason. It also does the two things that pyOpenSSL has no call for: giving an error's
reason as a number, and offering post-handshake authentication. Verification stays with pyOpenSSL.

The buffers are for the reactor's thread alone. A view of one is good until the next call here.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from OpenSSL import SSL
from OpenSSL._util import ffi, lib

CHUNK_BYTES = 512 * 1024
# The outgoing BIO never shrinks, so it gets a slice at a time. That also keeps it in the CPU's cache.
_SLICE_BYTES = 64 * 1024
_SPARE_BYTES = 2 * _SLICE_BYTES  # more than framing, or a record left from the last read, can add
# Below this size, or above this number, copying pieces together is cheaper than a record for each.
_JOIN_BYTES = 48 * 1024
_MAX_PIECES = 10

_wire_bytes, _plain_bytes = bytearray(CHUNK_BYTES + _SPARE_BYTES), bytearray(CHUNK_BYTES + _SPARE_BYTES)
_wire, _plain = ffi.from_buffer(_wire_bytes), ffi.from_buffer(_plain_bytes)
_wire_view, _plain_view = memoryview(_wire_bytes), memoryview(_plain_bytes)
_SIZE = len(_wire_bytes)
_WANT_READ = lib.SSL_ERROR_WANT_READ
_LIBRARY_SHIFT, _SSL_LIBRARY = 23, 20  # of an error code: ERR_LIB_OFFSET and ERR_LIB_SSL

# glibc hands large blocks back to the kernel as soon as they are freed, so every chunk would cost a page
# fault for each 4 KiB of it. Once it has seen a block this large freed, it keeps smaller ones (mallopt(3)).
bytes(4 * CHUNK_BYTES)

INBOX = _wire_view[:CHUNK_BYTES]  # where to read a socket into

Piece = bytes | memoryview


class TlsProtocolError(SSL.Error):
    """The error for a failure of TLS itself. `reasons` has OpenSSL's SSL_R_* numbers, earliest first."""

    def __init__(self, codes: Sequence[int]) -> None:
        texts = map(lib.ERR_reason_error_string, codes)
        super().__init__("; ".join(ffi.string(text).decode() for text in texts if text) or "unknown")
        self.reasons = [lib.ERR_GET_REASON(code) for code in codes if code >> _LIBRARY_SHIFT == _SSL_LIBRARY]


def _joined_slices(pieces: Sequence[Piece]) -> Iterator[bytes]:
    """Join pieces about one slice at a time, so that they are never all copied at once."""
    start = size = 0
    for end, piece in enumerate(pieces, 1):
        size += len(piece)
        if size >= _SLICE_BYTES or end == len(pieces):
            yield b"".join(pieces[start:end])
            start, size = end, 0


class TlsRecords:
    """The record layer of one SSL.Connection: its handshake, encryption and decryption. It does no I/O.

    The view that a `send` callback gets is of a shared buffer, so the callback must copy what it keeps.
    """

    __slots__ = ("_connection", "_outgoing", "_ssl")

    def __init__(self, connection: SSL.Connection) -> None:
        self._connection: Any = connection  # keeps the two handles below alive
        self._ssl, self._outgoing = self._connection._ssl, self._connection._from_ssl

    def offer_post_handshake_auth(self) -> None:
        """Let the server ask for a certificate later (RFC 8446 4.6.2). Call it before the handshake."""
        lib.SSL_set_post_handshake_auth(self._ssl, 1)

    def do_handshake(self) -> None:
        """Advance the handshake. Raises WantReadError until it is done, or another SSL.Error if it fails."""
        if (result := lib.SSL_do_handshake(self._ssl)) <= 0:
            raise self._error(result)

    def decrypt(self, size: int) -> tuple[bytes, SSL.Error | None]:
        """Return the plain text in the first `size` bytes of INBOX, and any error or close that follows.

        Call it only after the handshake, and first with size 0, to read what came with the handshake's end.
        """
        ssl, read = self._ssl, lib.SSL_read
        if size:
            # OpenSSL reads INBOX where it lies, to its end, and keeps a record that is not yet whole.
            incoming = lib.BIO_new_mem_buf(_wire, size)
            if not incoming:
                raise MemoryError
            lib.BIO_set_mem_eof_return(incoming, -1)  # "wait for more"
            lib.SSL_set_bio(ssl, incoming, self._outgoing)  # frees the one before
            self._connection._into_ssl = None
        filled = 0
        while (count := read(ssl, _plain + filled, _SIZE - filled)) > 0:
            filled += count
        more = lib.SSL_get_error(ssl, count) == _WANT_READ
        return _plain_view[:filled].tobytes(), None if more else self._error(count)

    def _error(self, result: int) -> SSL.Error:
        if lib.SSL_get_error(self._ssl, result) == lib.SSL_ERROR_SSL:
            return TlsProtocolError(list(iter(lib.ERR_get_error, 0)))
        try:
            self._connection._raise_ssl_error(self._ssl, result)
        except SSL.Error as error:
            return error.with_traceback(None)
        return SSL.Error("unknown")

    def encrypt(self, pieces: Sequence[Piece], total: int, send: Callable[[memoryview], None]) -> None:
        """Call `send` with the records for `pieces`, which are `total` bytes, and any that were waiting."""
        ssl = self._ssl
        if total < _JOIN_BYTES:
            if total and (count := lib.SSL_write(ssl, b"".join(pieces), total)) != total:
                raise self._error(count)
            filled = self._collect(0, send)
        else:
            filled = 0
            for piece in pieces if len(pieces) <= _MAX_PIECES else _joined_slices(pieces):
                size, source = len(piece), ffi.from_buffer(piece)
                for start in range(0, size, _SLICE_BYTES):
                    step = size - start if size - start < _SLICE_BYTES else _SLICE_BYTES
                    if (count := lib.SSL_write(ssl, source + start, step)) != step:
                        raise self._error(count)
                    filled = self._collect(filled, send)
        if filled:
            send(_wire_view[:filled])

    def encrypt_each(self, messages: Iterable[bytes], send: Callable[[memoryview], None]) -> None:
        """As `encrypt`, but no two of `messages` share a record."""
        filled = 0
        for message in filter(None, messages):
            if (count := lib.SSL_write(self._ssl, message, len(message))) != len(message):
                raise self._error(count)
            filled = self._collect(filled, send)
        if filled:
            send(_wire_view[:filled])

    def _collect(self, filled: int, send: Callable[[memoryview], None]) -> int:
        while True:
            if (count := lib.BIO_read(self._outgoing, _wire + filled, _SIZE - filled)) > 0:
                filled += count
            if filled < _SIZE:
                return filled
            send(_wire_view)
            filled = 0
