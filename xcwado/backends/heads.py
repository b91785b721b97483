"""The head of a backend's reply: made here, or read from an upstream's HTTP head."""

from collections.abc import Iterable

from xcwado.backends.base import BackendHead
from xcwado.dicomweb.warnings import INCOMPLETE_HEADER, ReplyWarning, WarningKind, incomplete, read_warning
from xcwado.net.http1 import ReplyHead

SOME_INSTANCES = incomplete("The source sent only some of the instances")

_MAX_WARNINGS = 8  # from one upstream
_INCOMPLETE_FIELD = INCOMPLETE_HEADER.lower()


def own_head(status: int, content_type: str, warnings: Iterable[ReplyWarning] = ()) -> BackendHead:
    fields = {b"content-type": [content_type.encode("latin-1")]}
    return BackendHead(status, fields, warnings=tuple(dict.fromkeys(warnings)))


def upstream_head(head: ReplyHead, hosts: Iterable[str], *, ranged: bool) -> BackendHead:
    """`ranged` says that the request had a Range. Without one, or with a Warning, a 206 lacks instances."""
    status, fields, length, framed = head
    given = fields.get(b"warning", ())
    lacks = _INCOMPLETE_FIELD in fields or (status == 206 and (bool(given) or not ranged))
    if not given and not lacks:
        return BackendHead(status, fields, length, framed)
    kind = WarningKind.INCOMPLETE if lacks else WarningKind.NOTE
    read = BackendHead(
        status, fields, length, framed, tuple(read_warning(w, hosts, kind) for w in given[:_MAX_WARNINGS])
    )
    return read.lacking([SOME_INSTANCES]) if lacks and not read.incomplete else read
