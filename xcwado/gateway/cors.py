"""Which web pages may read a listener's replies (the Fetch standard's CORS protocol). No I/O."""

import re

from xcwado.net.http1 import Fields
from xcwado.refusal import HeaderList, Refusal

# On every reply, so that no cache gives one origin what was meant for another, or for none.
_VARY = ((b"Vary", b"Origin"),)
_EXPOSED = (
    b"Accept-Ranges, Content-Disposition, Content-Encoding, Content-Location, Content-Range, Retry-After, "
    b"Warning, WWW-Authenticate, X-Incomplete, X-Request-Id"
)
_NAMES = re.compile(rb"[!#$%&'*+.^_`|~0-9A-Za-z, \t-]{0,2048}")
_PREFLIGHT_SECONDS = b"7200"  # Chromium keeps none for longer


def reply_headers(fields: Fields, origins: frozenset[str]) -> HeaderList:
    if not origins:
        return ()
    origin = _listed(fields, origins)
    if origin is None:
        return _VARY
    return (
        (b"Access-Control-Allow-Origin", origin),
        (b"Access-Control-Allow-Credentials", b"true"),  # to a browser, a client certificate is one
        (b"Access-Control-Expose-Headers", _EXPOSED),
        *_VARY,
    )


def preflight(method: bytes, fields: Fields, origins: frozenset[str]) -> HeaderList | None:
    """What the 204 to a preflight needs beside `reply_headers`; None if this is not one."""
    if method != b"OPTIONS" or b"origin" not in fields or b"access-control-request-method" not in fields:
        return None
    if _listed(fields, origins) is None:
        raise Refusal(403, "pages from this origin may not call the gateway", '"cors" does not list it')
    # A listed origin may send any header: only those in `forward_headers` go further.
    asked = b", ".join(fields.get(b"access-control-request-headers", ()))
    if not _NAMES.fullmatch(asked):
        raise Refusal(400, "Access-Control-Request-Headers is not a list of header names")
    return (
        (b"Vary", b"Access-Control-Request-Headers"),
        (b"Access-Control-Allow-Methods", b"GET, HEAD"),
        *([(b"Access-Control-Allow-Headers", asked)] if asked else []),
        (b"Access-Control-Max-Age", _PREFLIGHT_SECONDS),
    )


def _listed(fields: Fields, origins: frozenset[str]) -> bytes | None:
    given = fields.get(b"origin", ())
    return given[0] if len(given) == 1 and given[0].decode("latin-1") in origins else None
