"""Parsers of hosts, listening addresses, paths and base URLs.

No message repeats a whole URL, since one may hold a password or a key.
"""

import re
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from urllib.parse import quote, unquote

from xcwado.config.errors import Invalid, quoted
from xcwado.config.settings import DEFAULT_PORTS, Address, BaseUrl, Network

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]{0,20})://([^/?#]*)(.*)")
_HOST_AND_PORT = re.compile(r"(\[[^\]]*\]|[^:\[\]]*)(?::([^:]*))?")
_LABEL = re.compile(r"(?!-)[a-z0-9_-]{1,63}(?<!-)")
_NUMBER = re.compile(r"[0-9]+|0x[0-9a-f]*")
_BAD_ESCAPE = re.compile(r"%(?![0-9A-Fa-f]{2})")
_PATH_CHARACTERS = "%!$&'()*+,;=:@"  # beside the unreserved ones (RFC 3986, 3.3)


def host(text: str) -> str:
    """A DNS name or an IP address, in the form that `Address` holds."""
    if not text.isascii():
        raise Invalid(f"the host {quoted(text)} is not ASCII; write an international name in its xn-- form")
    name = text.lower().removesuffix(".")
    labels = name.split(".")
    try:
        if ":" in name and "%" not in name:
            return str(IPv6Address(name[1:-1] if name[0] + name[-1] == "[]" else name))
        # Resolvers read "127.1" and "010.0.0.1" as addresses, and not all as the same one.
        if _NUMBER.fullmatch(labels[-1]):
            return str(IPv4Address(name))
    except ValueError:
        pass
    else:
        if len(name) <= 253 and all(_LABEL.fullmatch(label) for label in labels):
            return name
    raise Invalid(f"{quoted(text)} is not a host name or an IP address")


def _split(text: str) -> tuple[str, str]:
    found = _HOST_AND_PORT.fullmatch(text)
    if not found:
        raise Invalid('expected HOST:PORT; an IPv6 address goes in brackets, as in "[::1]:8443"')
    return found[1].strip(), (found[2] or "").strip()


def _port(text: str, lowest: int) -> int:
    if not re.fullmatch(r"[0-9]{1,5}", text) or not lowest <= int(text) <= 65535:
        raise Invalid(f"the port must be a number from {lowest} to 65535")
    return int(text)


def listen(text: str) -> Address:
    name, port = ("", "") if "/" in text else _split(text)
    if not name or not port:
        raise Invalid("expected ADDRESS:PORT, such as 127.0.0.1:8443, or 0.0.0.0:8443 for every interface")
    name = "127.0.0.1" if name.lower() == "localhost" else name
    try:
        name = host(name)
        ip_address(name)
    except ValueError:
        raise Invalid(f"{quoted(name)} is not an IP address; 0.0.0.0 listens on every interface") from None
    return Address(name, _port(port, 0))


def network(text: str) -> Network:
    try:
        found = ip_network("127.0.0.1" if text.lower() == "localhost" else text.strip("[]"))
    except ValueError:
        raise Invalid(f"{quoted(text)} is not an IP address, or a network such as 192.0.2.0/28") from None
    if found.prefixlen == 0:
        raise Invalid("this would let anyone claim any address; list the load balancers")
    return found


def overlap(one: Address, other: Address) -> bool:
    """Whether listening on one address keeps a second listener from the other."""
    if one.port != other.port or one.port == 0:
        return False
    hosts = {one.host, other.host}
    # "::" takes the IPv4 port too, where the system has its usual dual stack.
    return len(hosts) == 1 or "::" in hosts or ("0.0.0.0" in hosts and not any(":" in h for h in hosts))


def path(text: str) -> str:
    """A base path, in the form that `BaseUrl` holds."""
    for mark, name in (("?", "a query"), ("#", "a fragment"), ("\\", "a backslash"), (" ", "a space")):
        if mark in text:
            raise Invalid(f"must not hold {name}")
    if "://" in text:
        raise Invalid("expected a path such as /wado, but found a URL in its place")
    if _BAD_ESCAPE.search(text):
        raise Invalid('holds a "%" that two hexadecimal digits do not follow')
    segments = text.strip("/").split("/") if text.strip("/") else []
    for segment in segments:
        if not segment:
            raise Invalid("must not hold two slashes in a row")
        # Some servers decode before they split, and some drop a segment's parameters.
        if any(part.partition(";")[0] in (".", "..") for part in re.split(r"[/\\]", unquote(segment))):
            raise Invalid('must not hold a "." or ".." segment')
    return "".join("/" + quote(segment, _PATH_CHARACTERS) for segment in segments)


def _url(text: str, *schemes: str) -> BaseUrl:
    found = _URL.fullmatch(text)
    if not found or found[1].lower() not in schemes:
        raise Invalid(f"expected a URL that begins with {' or '.join(f'{s}://' for s in schemes)}")
    scheme, authority = found[1].lower(), found[2]
    if "@" in authority:
        raise Invalid("a URL must not hold a user name or a password")
    name, port = _split(authority)
    if not name:
        raise Invalid("the URL has no host")
    number = _port(port, 1) if port else DEFAULT_PORTS[scheme]
    return BaseUrl(scheme, Address(host(name), number), path(found[3]))


def upstream_url(text: str) -> BaseUrl:
    return _url(text, "https", "http")


def public_url(text: str) -> BaseUrl:
    return _url(text, "https")


def service_url(text: str) -> tuple[BaseUrl, str]:
    """An https:// URL that is called as it is written: its base, and any trailing slash and query."""
    start, mark, query = text.partition("?")
    if "#" in query or not re.fullmatch("[!-~]*", query) or _BAD_ESCAPE.search(query):
        raise Invalid("the query must be percent-encoded ASCII, with no fragment after it")
    base = _url(start, "https")
    return base, ("/" if start.endswith("/") or not base.path else "") + mark + query


def origin(text: str) -> str:
    """A web origin, as a browser writes it in the Origin header."""
    if "*" in text:
        raise Invalid("a wildcard would let other sites read images; list each viewer's origin")
    url = _url(text, "https", "http")
    if url.path:
        raise Invalid(f"an origin has no path; write {url.scheme}://{url.authority}")
    return str(url)


def repository_url(text: str) -> BaseUrl:
    url = _url(text, "tls", "udp", "https")
    if url.path and url.scheme != "https":
        raise Invalid("a syslog address has no path")
    return url
