"""Joining GIF pictures of one size into an animation, a frame at a time (GIF89a). No I/O."""

import struct

GIF_END = b";"

_SCREEN_BYTES = 13  # the signature and the Logical Screen Descriptor
_DESCRIPTOR_BYTES = 10
_HAS_TABLE, _TABLE_SIZE = 0x80, 0x07
_LOOP_FOR_EVER = b"!\xff\x0bNETSCAPE2.0\x03\x01\0\0\0"
_SHORTEST, _LONGEST = 2, 0xFFFF  # in hundredths of a second; browsers show a shorter frame for ten


class GifAnimation:
    """The writer of one animated GIF. Send what `frame` returns for each picture, and then GIF_END."""

    def __init__(self) -> None:
        self._started = False
        self._owed = 0.0  # hundredths of a second that rounding has left over

    def frame(self, picture: bytes, milliseconds: float) -> tuple[bytes, memoryview]:
        """The blocks before a frame's compressed pixels, and those. `picture` is from `encode_picture`."""
        flags = picture[10]
        at = _SCREEN_BYTES + (3 << (flags & _TABLE_SIZE) + 1)
        table, descriptor = picture[_SCREEN_BYTES:at], picture[at : at + _DESCRIPTOR_BYTES]
        assert flags & _HAS_TABLE
        assert descriptor.startswith(b",")
        start = b"" if self._started else b"GIF89a" + picture[6:10] + b"\x70\0\0" + _LOOP_FOR_EVER
        self._started = True
        control = struct.pack("<4sHH", b"!\xf9\x04\x04", self._delay(milliseconds), 0)
        own_table = bytes([descriptor[-1] | _HAS_TABLE | flags & _TABLE_SIZE]) + table
        return start + control + descriptor[:-1] + own_table, memoryview(picture)[at + _DESCRIPTOR_BYTES : -1]

    def _delay(self, milliseconds: float) -> int:
        """Whole hundredths of a second, rounded so that the animation keeps its rate."""
        wanted = min(max(milliseconds / 10, _SHORTEST), _LONGEST) + self._owed
        delay = min(max(round(wanted), _SHORTEST), _LONGEST)
        self._owed = wanted - delay
        return delay
