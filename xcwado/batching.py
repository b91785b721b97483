"""Keeping linear a parser that reads an unfinished token again from its start each time that it is fed."""

from typing import TypeVar
from xml.parsers.expat import XMLParserType

Data = TypeVar("Data", bound=bytes | memoryview)

_REREAD_BYTES = 1024  # a shorter token costs less to read again than to wait for


class Batcher:
    """Input that is kept from a parser until it is as long as what the parser would have to read again.

    A long token is then read again only when it has doubled, however small the pieces in which it comes.
    """

    __slots__ = ("_waiting",)

    def __init__(self) -> None:
        self._waiting = bytearray()

    def take(self, data: Data, unfinished: int, last: bool = False) -> Data | bytes:
        """What to feed now, which may be nothing. `unfinished` is the length of the token so far."""
        if not self._waiting and unfinished <= _REREAD_BYTES:
            return data
        self._waiting += data
        if len(self._waiting) < unfinished and not last:
            return b""
        batch, self._waiting = bytes(self._waiting), bytearray()
        return batch


class XmlFeeder:
    """An expat parser behind a Batcher. Before version 2.6, expat has no such guard of its own."""

    def __init__(self, parser: XMLParserType) -> None:
        self._parser, self._batcher = parser, Batcher()
        self._fed = self._parsed = 0

    def feed(self, data: bytes, last: bool = False) -> None:
        """Raises what the parser does."""
        if (batch := self._batcher.take(data, self._fed - self._parsed, last)) or last:
            self._parser.Parse(batch, last)
            self._fed += len(batch)
            self._parsed = max(self._parsed, self._parser.CurrentByteIndex)
