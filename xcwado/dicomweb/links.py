"""Checks on URLs that come from outside: redirects, RetrieveURLs and the links in metadata. No I/O.

Such a URL is compared with the configured ones, or hidden. It is never trusted as an address to call.
"""

import re
from collections.abc import Iterable
from itertools import islice
from urllib.parse import unquote, urljoin, urlsplit

from xcwado.config.settings import DEFAULT_PORTS, BaseUrl
from xcwado.dicom.uid import bare, is_token
from xcwado.dicomweb.uri import Resource, parse_resource
from xcwado.refusal import Refusal

_MAX_STARTS = 4  # tries at "/studies", which a base may contain too; each parses the rest of the path
_VISIBLE_ASCII = re.compile(r"[\x21-\x7e]*\Z")
_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*://")
_RESOURCE_START = re.compile(r"/stud(?:ies|y)(?=/|\Z)", re.IGNORECASE)
_ALTERS_PATH = re.compile(r"(?:\A|[/;])\.\.?(?:[/;]|\Z)|[\\%\x00-\x1f]")


def _path_below(url: str, base: BaseUrl) -> str | None:
    """What follows `base` in the path of `url`, if that lies under it."""
    try:
        parts = urlsplit(url)
        port = parts.port or DEFAULT_PORTS.get(parts.scheme)
    except ValueError:
        return None
    if (parts.scheme, parts.hostname, port) != (base.scheme, base.address.host, base.address.port):
        return None
    if "@" in parts.netloc or not (parts.path + "/").startswith(base.path + "/"):
        return None
    return parts.path[len(base.path) :]


def matches_base(retrieve_url: str, bases: Iterable[BaseUrl]) -> bool:
    """Whether a RetrieveURL means one of `bases`. It may lack its scheme, or go on to a study."""
    retrieve_url = retrieve_url.strip()
    for base in bases:
        url = retrieve_url if _SCHEME.match(retrieve_url) else f"{base.scheme}://{retrieve_url}"
        rest = _path_below(url, base)
        if rest is not None and (rest in ("", "/") or _RESOURCE_START.match(rest)):
            return True
    return False


def follow(location: str, current: str, bases: Iterable[BaseUrl]) -> tuple[BaseUrl, str] | None:
    """The base and the request target to which a redirect from the URL `current` leads.

    Returns None if `location` is malformed, or is not under one of `bases`.
    """
    if not location or not _VISIBLE_ASCII.match(location):
        return None
    try:
        url = urljoin(current, location)
    except ValueError:
        return None
    for base in bases:
        rest = _path_below(url, base)
        if rest is not None and not _ALTERS_PATH.search(unquote(rest)):
            query = urlsplit(url).query
            return base, (base.path + rest or "/") + (f"?{query}" if query else "")
    return None


def find_resource(path: str) -> tuple[str, Resource | None]:
    """Split a link's path into what comes before "/studies" and the resource; ("", None) if it names none."""
    path = "/" + path
    for start in islice(_RESOURCE_START.finditer(path), _MAX_STARTS):
        try:
            return path[: start.start()], parse_resource(path[start.start() :])
        except Refusal:
            continue
    return "", None


def location_before(prefix: str, community: str) -> str:
    """The RetrieveLocationUID at the end of `prefix`, from `find_resource`; empty unless in `community`."""
    words = [unquote(word) for word in prefix.rsplit("/", 4)[-4:]]
    if len(words) < 4 or (words[0].lower(), words[2].lower()) != ("homecommunityid", "retrievelocationuid"):
        return ""
    return bare(words[3]) if bare(words[1]) == community and is_token(bare(words[3])) else ""


def resolve(link: str, metadata_url: str, study: str, series: str) -> str:
    """A BulkDataURI with nothing relative left in it, and no fragment. Empty if it is malformed.

    Servers mean `studies/…`, `series/…` and `instances/…` as relative to the service, the study and the
    series, whatever RFC 3986 would make of them.
    """
    link = link.partition("#")[0]
    if _SCHEME.match(link) or link.startswith("studies/"):
        return link
    if link.startswith("series/"):
        return f"/studies/{study}/{link}"
    if link.startswith("instances/") and series:
        return f"/studies/{study}/series/{series}/{link}"
    try:
        return urljoin(metadata_url, link) if link else ""
    except ValueError:
        return ""


def has_host(url: str, hosts: Iterable[str]) -> bool:
    """Whether `url` is absolute and has one of these hosts."""
    try:
        return bool(_SCHEME.match(url)) and (urlsplit(url).hostname or "") in hosts
    except ValueError:
        return False


def shows_address(query: str, hosts: Iterable[str]) -> bool:
    """Whether a link's query may hold an address, or cannot stand in a URL."""
    if not query:
        return False
    readable = unquote(query).lower()
    return not _VISIBLE_ASCII.match(query) or any(word in readable for word in ("//", *hosts))
