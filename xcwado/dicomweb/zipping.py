"""A ZIP file written front to back (PKWARE's APPNOTE 4.3), with ZIP64 where sizes or numbers need it.

Entries are deflated at level 0, since streaming readers cannot find the end of a stored entry whose size
follows it. `zipfile` would keep an object for each entry; this keeps the 70 bytes of its directory record.
"""

import zlib
from struct import pack

_MAX_32 = 0xFFFFFFFF
_MAX_16 = 0xFFFF
_VERSION = 45
_SIZES_FOLLOW = 0x08
_DEFLATED = 8
_LAST_BLOCK = b"\x01\0\0\xff\xff"


class ZipWriter:
    """An encoder of one ZIP file, whose methods return the bytes to send. It does no I/O.

    Call `begin`, `add` and `end` for each entry, and then `finish` once. `when` is the local time of every
    entry, as from `time.localtime`.
    """

    def __init__(self, when: tuple[int, ...]) -> None:
        year, month, day, hour, minute, second = when[:6]
        stamp = hour << 11 | minute << 5 | second // 2, max(year - 1980, 0) << 9 | month << 5 | day
        self._common = pack("<5H", _VERSION, _SIZES_FOLLOW, _DEFLATED, *stamp)
        self._directory = bytearray()
        self._entries = self._offset = 0
        self._name = b""
        self._start = self._crc = self._size = self._packed = 0

    def begin(self, name: str) -> bytes:
        self._name, self._start = name.encode("ascii"), self._offset
        self._crc = self._size = self._packed = 0
        header = b"PK\3\4" + self._common + pack("<12xH2x", len(self._name)) + self._name
        self._offset += len(header)
        return header

    def add(self, data: memoryview) -> list[bytes | memoryview]:
        """The next bytes of the current entry, as stored deflate blocks that refer to `data`."""
        pieces: list[bytes | memoryview] = []
        for start in range(0, len(data), 0xFFFF):
            block = data[start : start + 0xFFFF]
            pieces += (pack("<xHH", len(block), len(block) ^ 0xFFFF), block)
            self._packed += 5 + len(block)
        self._crc = zlib.crc32(data, self._crc)
        self._size += len(data)
        return pieces

    def end(self) -> bytes:
        size, packed, start = self._size, self._packed + len(_LAST_BLOCK), self._start
        large = packed >= _MAX_32
        descriptor = b"PK\7\x08" + pack("<LQQ" if large else "<3L", self._crc, packed, size)
        extra = b""
        if large or start >= _MAX_32:
            extra = pack("<HH3Q", 1, 24, size, packed, start)
            size = packed = start = _MAX_32
        self._directory += b"PK\1\2" + pack("<H", _VERSION) + self._common
        self._directory += pack("<3L2H10xL", self._crc, packed, size, len(self._name), len(extra), start)
        self._directory += self._name + extra
        self._entries += 1
        self._offset += self._packed + len(_LAST_BLOCK) + len(descriptor)
        return _LAST_BLOCK + descriptor

    def finish(self) -> list[bytes | memoryview]:
        """The central directory. Without it the file does not open, so a truncated one is noticed."""
        entries, size, start = self._entries, len(self._directory), self._offset
        ending = b""
        if entries >= _MAX_16 or size >= _MAX_32 or start >= _MAX_32:
            ending = b"PK\6\6" + pack("<Q2H8x4Q", 44, _VERSION, _VERSION, entries, entries, size, start)
            ending += b"PK\6\7" + pack("<4xQL", start + size, 1)
            entries, size, start = _MAX_16, _MAX_32, _MAX_32
        return [
            memoryview(self._directory),
            ending + b"PK\5\6" + pack("<4x2H2L2x", entries, entries, size, start),
        ]
