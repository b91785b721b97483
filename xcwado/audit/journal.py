"""The spool's file format, version 2. No I/O.

A segment is the line `xcwado-spool 2`, and then one entry on each line:

    CRC D KEY RECORD    a draft: what to report if the process dies; replaces the last draft with this key
    CRC F KEY RECORD    a final record, to be delivered; ends the draft with this key, if any
    CRC W KEY -         the draft with this key is withdrawn, since other records cover all that it stood for
    CRC S 0 -           every draft that is still open stands above, in this segment

CRC is eight hex digits, the CRC-32 of all that follows its space. RECORD is `events.Record` as JSON. A line
that a crash or a full disk cut short fails its CRC, and is passed over.

Version 1 is the same without W, searches, users and folded records, so it is read as it is.
"""

from collections.abc import Iterable, Iterator
from zlib import crc32

import msgspec

from xcwado.audit.events import Record

MAGIC = b"xcwado-spool "
HEADER = MAGIC + b"2\n"
KNOWN_HEADERS = (MAGIC + b"1\n", HEADER)

_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(Record).decode


def _line(entry: bytes) -> bytes:
    return b"%08x %b\n" % (crc32(entry), entry)


SNAPSHOT_END = _line(b"S 0 -")


def draft(key: int, record: Record) -> bytes:
    return _line(b"D %d %b" % (key, _encode(record)))


def final(key: int, record: Record) -> bytes:
    return _line(b"F %d %b" % (key, _encode(record)))


def withdrawal(key: int) -> bytes:
    return _line(b"W %d -" % key)


def _intact(line: bytes) -> bool:
    """Check the shape as well as the CRC, since damage can leave a right one: that of nothing is 00000000."""
    return line[:8] == b"%08x" % crc32(line[9:]) and line[10:11] == b" " and line.find(b" ", 11) > 0


def _entries(data: bytes, kinds: tuple[bytes, ...]) -> Iterator[list[bytes]]:
    for line in data.split(b"\n"):
        if line[9:10] in kinds and _intact(line):
            yield line[9:].split(b" ", 2)


def records(data: bytes) -> tuple[list[Record], int]:
    """Return the final records in some whole lines, and how many lines were damaged."""
    found, damaged = [], 0
    for line in data.split(b"\n"):
        if line[9:11] == b"F " and _intact(line):
            try:
                found.append(_decode(line[line.index(b" ", 11) + 1 :]))
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
                damaged += 1
        elif line and not line.startswith(MAGIC) and not _intact(line):
            damaged += 1
    return found, damaged


def finalize_drafts(segments: Iterable[bytes]) -> list[bytes]:
    """Return a final line for each draft that these consecutive segments leave open."""
    drafts: dict[bytes, bytes] = {}
    for data in segments:
        for kind, key, record in _entries(data, (b"D", b"F", b"W")):
            if kind == b"D":
                drafts[key] = record
            else:
                drafts.pop(key, None)
    return [_line(b"F %b %b" % pair) for pair in drafts.items()]
