"""The Range header (RFC 9110 14)."""

import re
from collections.abc import Sequence

from xcwado.refusal import Refusal

_ONE_RANGE = re.compile(rb"(?i)\s*bytes\s*=\s*([0-9]{0,30})-([0-9]{0,30})\s*\Z")


def byte_range(lines: Sequence[bytes], length: int) -> tuple[int, int] | None:
    """The start and the stop of one range of bytes, or a 416. None for any other header, which is ignored."""
    found = _ONE_RANGE.match(b",".join(lines))
    if found is None:
        return None
    first, last = found.groups()
    if not (first or last) or (first and last and int(last) < int(first)):
        return None
    start = int(first) if first else max(length - int(last), 0)
    if start >= length:
        headers = [(b"Content-Range", b"bytes */%d" % length)]
        raise Refusal(416, "the range lies beyond the end of the value", headers=headers)
    return start, min(int(last) + 1, length) if first and last else length
