"""Addresses that come from outside. They are compared with configured ones or hidden, and never called."""

import re
from collections.abc import Iterable
from urllib.parse import unquote, urljoin, urlsplit

from xcwado.config.settings import DEFAULT_PORTS, BaseUrl
from xcwado.dicomweb.uri import parse_resource
from xcwado.refusal import Refusal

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


def names_base(retrieve_url: str, bases: Iterable[BaseUrl]) -> bool:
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


def relocate(link: str, public_base: str) -> str | None:
    """The link to the same resource under `public_base`; None if it names no DICOMweb resource."""
    path = "/" + link.partition("?")[0]
    for start in _RESOURCE_START.finditer(path):
        try:
            resource = parse_resource(path[start.start() :])
        except Refusal:
            continue
        return public_base + resource.path
    return None


def relocate_bulk_data(link: str, public_base: str, study: str, hosts: Iterable[str]) -> str:
    """A BulkDataURI under `public_base`. One that cannot be reached from there becomes a link to nothing."""
    path, _, query = link.partition("#")[0].partition("?")
    if path.startswith("series/"):  # relative to the study
        path = f"/studies/{study}/{path}"
    relocated = relocate(path, public_base)
    readable = unquote(query).lower()
    if (
        relocated is None
        or not _VISIBLE_ASCII.match(query)
        or any(word in readable for word in ("//", *hosts))
    ):
        return f"{public_base}/studies/{study}/bulkdata/withheld"
    return f"{relocated}?{query}" if query else relocated
