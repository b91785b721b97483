"""Batching of input for parsers that rescan an unfinished token each time that they are fed.

Without it, a long token that arrives in small pieces takes quadratic time.
"""

from typing import TypeVar
from xml.parsers.expat import ExpatError, XMLParserType, errors

Data = TypeVar("Data", bound=bytes | memoryview)

_REREAD_BYTES = 1024  # a shorter token costs less to read again than to wait for


class Batcher:
    """A buffer that holds input back until there is as much as the parser would have to rescan.

    A long token is then rescanned only when it has doubled, however small the pieces in which it comes.
    """

    __slots__ = ("_waiting",)

    def __init__(self) -> None:
        self._waiting = bytearray()

    def take(self, data: Data, unfinished: int, last: bool = False) -> Data | bytes:
        """Add `data` and return what to parse now, if any. `unfinished` is the token's length so far."""
        if not self._waiting and unfinished <= _REREAD_BYTES:
            return data
        self._waiting += data
        if len(self._waiting) < unfinished and not last:
            return b""
        batch, self._waiting = bytes(self._waiting), bytearray()
        return batch


def has_unknown_encoding(parser: XMLParserType) -> bool:
    """Whether expat stopped at the document's declared encoding.

    It reports that with the codec's own LookupError or ValueError, which only this tells from a handler's.
    """
    return parser.ErrorCode == errors.codes[errors.XML_ERROR_UNKNOWN_ENCODING]


class XmlFeeder:
    """An expat parser behind a Batcher. Before version 2.6, expat has no such guard of its own."""

    def __init__(self, parser: XMLParserType) -> None:
        self._parser, self._batcher = parser, Batcher()
        self._fed = self._parsed = 0

    def feed(self, data: bytes, last: bool = False) -> None:
        """Raises ExpatError for bad XML or an unknown encoding, and whatever the parser's handlers raise."""
        if (batch := self._batcher.take(data, self._fed - self._parsed, last)) or last:
            try:
                self._parser.Parse(batch, last)
            except (LookupError, ValueError):
                if not has_unknown_encoding(self._parser):
                    raise
                raise ExpatError("unknown encoding") from None
            self._fed += len(batch)
            self._parsed = max(self._parsed, self._parser.CurrentByteIndex)
