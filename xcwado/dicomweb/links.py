"""Addresses that come from outside. They are compared with configured ones or hidden, and never called."""

import re
from collections.abc import Iterable
from itertools import islice
from urllib.parse import unquote, urljoin, urlsplit

from xcwado.config.settings import DEFAULT_PORTS, BaseUrl
from xcwado.dicom.uid import bare, is_token
from xcwado.dicomweb.uri import Resource, parse_resource
from xcwado.refusal import Refusal

_MAX_STARTS = 4  # a base may have "/studies" in it too, but each try reads all the rest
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
    """The base and request target that a redirect from the URL `current` leads to, if it stays in `bases`."""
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
    """What comes before "/studies" in a link without its query, and the resource named from there."""
    path = "/" + path
    for start in islice(_RESOURCE_START.finditer(path), _MAX_STARTS):
        try:
            return path[: start.start()], parse_resource(path[start.start() :])
        except Refusal:
            continue
    return "", None


def location_before(prefix: str, community: str) -> str:
    """The RetrieveLocationUID with which a gateway's link ends before "/studies", if it is in `community`."""
    words = [unquote(word) for word in prefix.rsplit("/", 4)[-4:]]
    if len(words) < 4 or (words[0].lower(), words[2].lower()) != ("homecommunityid", "retrievelocationuid"):
        return ""
    return bare(words[3]) if bare(words[1]) == community and is_token(bare(words[3])) else ""


def resolve(link: str, metadata_url: str, study: str, series: str) -> str:
    """A BulkDataURI with nothing relative left in it, and no fragment. Empty if it cannot be read.

    Servers write `studies/…`, `series/…` and `instances/…` as relative to what has those below it, whatever
    RFC 3986 would make of that.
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
    """Whether it is an absolute URL with one of these hosts."""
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
