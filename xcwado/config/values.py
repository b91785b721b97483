"""Parsers of single values. Each takes trimmed, printable text, and returns a value or raises Invalid."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from ipaddress import ip_address
from typing import TypeVar

from xcwado.config.errors import Invalid, quoted
from xcwado.config.keys import nearest
from xcwado.config.settings import GIB, KIB, MIB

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
