"""Parsers of single values, for the configuration and for the command line.

Each takes trimmed, printable text, and returns a value or raises Invalid. No message repeats a whole URL,
since one may hold a password or a key.
"""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import TypeVar
from urllib.parse import quote, unquote

from xcwado.config.errors import Invalid, quoted
from xcwado.config.keys import nearest
from xcwado.config.settings import (
    DEFAULT_PORTS,
    GIB,
    KIB,
    MIB,
    Address,
    BaseUrl,
    Network,
)

Word = TypeVar("Word", bound=str)

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_URN = re.compile(r"\Aurn:oid: *", re.IGNORECASE | re.ASCII)
_OID = re.compile(r"[0-9]+(\.[0-9]+)+")
_LOCATION = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}")
_TOKEN = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")  # RFC 9110, 5.6.2

_QUANTITY = re.compile(r"([0-9]{1,18}(?:\.[0-9]{1,9})?|\.[0-9]{1,9}) *([a-z]*)")
_BYTES = {"": 1, "b": 1, "bytes": 1, "kib": KIB, "mib": MIB, "gib": GIB, "tib": 1024 * GIB}
_BYTES |= {"kb": 10**3, "mb": 10**6, "gb": 10**9, "tb": 10**12}
_MILLISECONDS = {"": 1000, "ms": 1, "s": 1000, "sec": 1000, "m": 60_000, "min": 60_000, "h": 3_600_000}

# "SHA256 Fingerprint=" is how `openssl x509 -fingerprint -sha256` prints it.
_DIGEST_LABEL = re.compile(r"(sha-?[0-9]+|md5) *(?::|fingerprint *=)")
_HEX = re.compile(r"[0-9a-f]{32,}")
_SEVERAL_HOSTS = re.compile(r"[\w-]+\.[\w.-]+(?:[,; ]+[\w-]+\.[\w.-]+)+")

_UNFORWARDABLE = {
    "frames the message": "content-length content-encoding transfer-encoding trailer expect",
    # RFC 9110, 7.6.1 and 11.7
    "applies to one hop only": (
        "connection keep-alive proxy-connection proxy-authorization proxy-authenticate te upgrade "
        "http2-settings"
    ),
    "is managed by the gateway": "host via x-request-id accept accept-encoding range if-range",
}


def boolean(text: str) -> bool:
    if text.lower() not in _BOOLEANS:
        raise Invalid(f"expected true or false, but found {quoted(text)}")
    return _BOOLEANS[text.lower()]


def one_of(*choices: Word) -> Callable[[str], Word]:
    """A parser that accepts only these words, and suggests the nearest one for a misspelling."""

    def parse(text: str) -> Word:
        word = text.lower().replace("_", "-")
        for choice in choices:
            if choice == word:
                return choice
        if meant := nearest(word, choices, 0.75):
            raise Invalid(f'unknown value {quoted(text)}; did you mean "{meant}"?')
        raise Invalid(f"unknown value {quoted(text)}; expected {' or '.join(map(quoted, choices))}")

    return parse


def oid(text: str) -> str:
    """A homeCommunityId, as a bare OID."""
    bare = _URN.sub("", text)
    if len(bare) > 128 or not _OID.fullmatch(bare):
        raise Invalid(f"{quoted(text)} is not an OID; expected digits and dots, as in urn:oid:2.999.1")
    return bare


def location(text: str) -> str:
    """A RetrieveLocationUID. Real manifests hold words as well as UIDs, so any harmless token will do."""
    bare = _URN.sub("", text)
    if not _LOCATION.fullmatch(bare):
        raise Invalid(
            f"{quoted(text)} is not a RetrieveLocationUID; expected up to 128 letters, digits, dots, "
            "hyphens and underscores, beginning with a letter or a digit"
        )
    return bare


def ae_title(text: str) -> str:
    """An Application Entity Title (PS3.5 6.2), in which spaces at the ends do not count."""
    if not re.fullmatch(r"[ -\[\]-~]{1,16}", title := text.strip(" ")):
        raise Invalid(
            f"{quoted(text)} is not an AE title; expected up to 16 ASCII characters, and no backslash"
        )
    return title


def _quantity(text: str, units: Mapping[str, int], expected: str) -> Decimal:
    found = _QUANTITY.fullmatch(text.lower())
    if not found or found[2] not in units:
        advice = "; write a decimal point, and no thousands separator" if "," in text else ""
        raise Invalid(f"expected {expected}, but found {quoted(text)}{advice}")
    return Decimal(found[1]) * units[found[2]]


def count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise Invalid(f"expected a whole number in plain digits, but found {quoted(text)}")
    return int(text)


def workers(text: str) -> int:
    number = count(text)
    if not 1 <= number <= 256:
        raise Invalid("must be from 1 to 256")
    return number


def size(text: str) -> int:
    """A number of bytes."""
    if re.fullmatch(r"[0-9]*\.[0-9]+", text):  # "8.000" is eight thousand in much of the world
        raise Invalid(f"expected a whole number of bytes in plain digits, but found {quoted(text)}")
    return int(_quantity(text, _BYTES, "a size such as 8000, 64KiB, 10MB or 2GiB"))


def seconds(text: str) -> float:
    return float(_quantity(text, _MILLISECONDS, "a time such as 10, 0.5, 500ms, 10s or 2m") / 1000)


def peer(text: str) -> str:
    """An item of `allow`: a certificate's name in lower case, or "sha256:" and its fingerprint."""
    text = text.lower()
    label = _DIGEST_LABEL.match(text)
    digits = re.sub("[: ]", "", text[label.end() :] if label else text)
    with suppress(ValueError):
        return str(ip_address(text))
    if label or _HEX.fullmatch(digits):
        is_sha256 = not label or label[1] in ("sha256", "sha-256")
        if not (is_sha256 and len(digits) == 64 and _HEX.fullmatch(digits)):
            raise Invalid('a fingerprint is "sha256:" and 64 hexadecimal digits')
        return f"sha256:{digits}"
    if _SEVERAL_HOSTS.fullmatch(text):
        raise Invalid(f"{quoted(text)} looks like several names; write a list, as in [a.example, b.example]")
    return text


def header_name(text: str) -> bytes:
    """The name of a request header that may be passed on, in lower case."""
    if not _TOKEN.fullmatch(text):
        # The text is not shown, because "Name: value" may hold a key.
        raise Invalid("expected the name of one header, with no colon, value, comma or space")
    for reason, names in _UNFORWARDABLE.items():
        if text.lower() in names.split():
            raise Invalid(f"{quoted(text)} cannot be forwarded: it {reason}")
    return text.lower().encode("ascii")


def username(text: str) -> str:
    if ":" in text:  # RFC 7617, 2
        raise Invalid("a user name cannot hold a colon")
    return text


def scopes(text: str) -> tuple[str, ...]:
    """OAuth scopes, with spaces between them."""
    if not re.fullmatch(r"[ !#-\[\]-~]+", text):  # RFC 6749, 3.3
        raise Invalid("a scope is ASCII, with no double quote or backslash")
    return tuple(text.split())


def source_id(text: str) -> str:
    if len(text) > 255:
        raise Invalid("longer than 255 characters")
    return text


# Hosts, addresses and URLs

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


def _split_host_port(text: str) -> tuple[str, str]:
    found = _HOST_AND_PORT.fullmatch(text)
    if not found:
        raise Invalid('expected HOST:PORT; an IPv6 address goes in brackets, as in "[::1]:8443"')
    return found[1].strip(), (found[2] or "").strip()


def _port(text: str, lowest: int) -> int:
    if not re.fullmatch(r"[0-9]{1,5}", text) or not lowest <= int(text) <= 65535:
        raise Invalid(f"the port must be a number from {lowest} to 65535")
    return int(text)


def listen(text: str) -> Address:
    """An IP address and port to listen on. Port 0 takes any free port."""
    name, port = ("", "") if "/" in text else _split_host_port(text)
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
    """A load balancer's address or network, for `proxy_protocol`."""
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
    name, port = _split_host_port(authority)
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
    """The URL of an audit repository: syslog over tls:// or udp://, or a FHIR feed over https://."""
    url = _url(text, "tls", "udp", "https")
    if url.path and url.scheme != "https":
        raise Invalid("a syslog address has no path")
    return url


# The `limits` section

_MAX_SECONDS = 24 * 60 * 60

_MAX_COUNT = 1_000_000

# The limits for which the usual range of their unit is wrong, or could stop the gateway from working.
_LIMIT_RANGES = {
    "xds_link_seconds": (0.001, 3650 * _MAX_SECONDS),
    "url_bytes": (256, MIB),
    "header_bytes": (KIB, 16 * MIB),
    "boundary_bytes": (70, 64 * KIB),  # RFC 2046 allows a boundary of 70
    "part_header_bytes": (256, 16 * MIB),
    "dicom_depth": (1, 256),
    "upstream_queue": (0, _MAX_COUNT),
    "patient_seconds": (0, 600),
    "fold_seconds": (0, 300),
    "hops": (1, 100),
    "redirects": (0, 100),
    "spool_bytes": (256 * KIB, 1024 * GIB),
    "staging_bytes": (KIB, 1024 * GIB),
    "decoding_bytes": (MIB, 1024 * GIB),
    "xml_depth": (8, 256),  # an imaging request is seven elements deep
    "soap_parallel": (1, 1024),
    "reply_attempts": (1, 100),
    "record_bytes": (4000, MIB),
}


def _size_text(size: float) -> str:
    for unit, name in ((GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")):
        if size % unit == 0:
            return f"{size // unit} {name}"
    return f"{size} bytes"


def limit(name: str, text: str) -> float:
    """The value of the field `name` of `Limits`. The end of the name tells its unit and its usual range."""
    show: Callable[[float], str]
    low: float
    if name.endswith("_seconds"):
        value, low, high, show = seconds(text), 0.001, _MAX_SECONDS, "{} s".format
    elif name.endswith("_bytes"):
        value, low, high, show = size(text), KIB, GIB, _size_text
    else:
        value, low, high, show = count(text), 1, _MAX_COUNT, str
    low, high = _LIMIT_RANGES.get(name, (low, high))
    if not low <= value <= high:
        raise Invalid(f"must be from {show(low)} to {show(high)}")
    return value
