"""Media types, content negotiation and byte ranges (RFC 9110 8.3.1, 12.5.1 and 14; PS3.18 8.7).

Parsing is lenient, because DICOMweb peers often break the grammar: what is malformed is ignored.
"""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from xcwado.refusal import Refusal

DICOM = "application/dicom"
MULTIPART = "multipart/related"
MAY_BE_DICOM = frozenset({DICOM, "application/octet-stream", ""})

_QUOTED = r'"(?:[^"\\]|\\.)*+"'
# An unquoted value may hold "/", which the RFC forbids and the profile's own examples do.
_PARAMETER = re.compile(rf';\s*+([^\s=;"]++)\s*+=\s*+({_QUOTED}|[^;]*+)')
# An unclosed quote runs to the end. Trying again from each later quote would take quadratic time.
_RANGE = re.compile(rf'(?:{_QUOTED}?|[^,"])++')
_GZIP = re.compile(rb"(?i)(?:\A|,)\s*+gzip\s*+(?:,|\Z|;\s*+q\s*+=\s*+[0.]*+[1-9])")
_QUALITY = re.compile(r"([0-9]{1,3}\.?[0-9]{0,9}|\.[0-9]{1,9})\Z")
_ESCAPE = re.compile(r"\\(.)")
_NAME = re.compile(r"[a-z0-9!#$&^_.+*-]+/[a-z0-9!#$&^_.+*-]+\Z")
_BARE = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+\Z")
_TYPE_PARAMETER = re.compile(
    rb'(;\s*+type\s*+=\s*+)(?:"([\w.+*/-]++)"|([\w.+*/-]++))|"(?:[^"\\]|\\.)*+"?', re.IGNORECASE
)


class MediaType(NamedTuple):
    """A media type or a media range, with its parameters. `str` gives it as a header's value."""

    name: str  # lower case; empty if the text names none
    parameters: dict[str, str]  # names in lower case, values unquoted

    def __str__(self) -> str:
        return "; ".join([self.name, *(_parameter(*each) for each in self.parameters.items())])


def _parameter(name: str, value: str) -> str:
    if _BARE.match(value) and not _in_apostrophes(name, value):
        return f"{name}={value}"
    return f'{name}="' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _in_apostrophes(name: str, value: str) -> bool:
    """Whether apostrophes quote the value. A boundary may really have them, so only its body can tell."""
    return len(value) > 1 and value[0] == value[-1] == "'" and name.lower() != "boundary"


def parse_media_type(text: str) -> MediaType:
    """Parse a Content-Type or one media range. Of a repeated parameter, the first counts."""
    name = text.partition(";")[0].strip().lower()
    parameters: dict[str, str] = {}
    for key, value in _PARAMETER.findall(text):
        value = value.strip()
        if len(value) > 1 and value[0] == value[-1] == '"':
            value = _ESCAPE.sub(r"\1", value[1:-1]) if "\\" in value else value[1:-1]
        elif _in_apostrophes(key, value):
            value = value[1:-1]
        parameters.setdefault(key.lower(), value)
    return MediaType(name if _NAME.match(name) else "", parameters)


def part_type(media: MediaType) -> str:
    """The `type` parameter of a multipart, without parameters of its own; for any other type, its name."""
    if not media.name.startswith("multipart/"):
        return media.name
    return media.parameters.get("type", "").partition(";")[0].strip().lower()


def parse_accept(lines: Iterable[bytes]) -> list[MediaType]:
    """Every media range of some Accept lines, in the order written."""
    ranges = (text for line in lines for text in _RANGE.findall(line.decode("latin-1")))
    return [media for media in map(parse_media_type, ranges) if media.name]


def quality(media: MediaType) -> float:
    """The `q` parameter, from 0 to 1. It is 1 if absent or malformed."""
    text = media.parameters.get("q", "1")
    return min(float(text), 1) if _QUALITY.match(text) else 1


def preferences(lines: Sequence[bytes], parameters: Sequence[str] = ()) -> list[MediaType]:
    """The acceptable media ranges, best first; with no Accept at all, "*/*" (PS3.18 8.7.5 to 8.7.8).

    `lines` are Accept headers, and `parameters` the values of the `accept` query parameter. That is for
    links, where no header can be set, so it comes first. At equal quality the more specific range wins, then
    the earlier. Ranges with q=0 come last, and the caller must check `quality`. A transfer syntax that is
    written inside the quotes of `type` becomes a parameter of the range.
    """
    found: list[tuple[tuple[float, ...], MediaType]] = []
    for rank, source in enumerate(([text.encode() for text in parameters], lines)):
        for media in parse_accept(source):
            if (inner := parse_media_type(media.parameters.get("type", ""))).name:
                media = MediaType(media.name, inner.parameters | media.parameters | {"type": inner.name})
            vagueness = (media.name + media.parameters.get("type", "")).count("*")
            found.append(((not quality(media), rank, -quality(media), vagueness, len(found)), media))
    if not any(lines) and not any(parameters):
        return [MediaType("*/*", {})]
    return [media for _, media in sorted(found, key=lambda pair: pair[0])]


def accepts_gzip(lines: Iterable[bytes]) -> bool:
    """Whether some Accept-Encoding lines name gzip, and not with q=0."""
    return bool(_GZIP.search(b",".join(lines)))


def requote_accept(line: bytes, quoted: bool) -> bytes:
    """Put quotes around each plain `type` parameter, or take them off, and change nothing else."""

    def respell(found: re.Match[bytes]) -> bytes:
        if found[1] is None:
            return found[0]
        return found[1] + (b'"%b"' if quoted else b"%b") % (found[2] or found[3])

    return _TYPE_PARAMETER.sub(respell, line)


class Offer(NamedTuple):
    """One form in which a server could send a resource, for `acceptable` to rank."""

    media_type: str  # of the parts, if multipart
    multipart: bool
    syntax: str = ""  # empty where a transfer syntax means nothing
    by_default: bool = True  # it suits a range that names no transfer syntax
    stored: bool = True  # as opposed to converted
    implied: bool = True  # if not, a range that names its exact media type must name a transfer syntax too


def closeness(pattern: str, name: str) -> int:
    """How closely a range names a type: 3 exactly, 2 as "image/*", 1 as "*/*", and 0 not at all."""
    return 3 if pattern == name else 2 if pattern == name.partition("/")[0] + "/*" else int(pattern == "*/*")


def _specificity(media: MediaType, offer: Offer) -> tuple[int, int, int] | None:
    """A key that is greater for a more specific range, or None if the range does not cover the offer."""
    outer = closeness(media.name, MULTIPART if offer.multipart else offer.media_type)
    inner = closeness(media.parameters.get("type", "*/*"), offer.media_type) if offer.multipart else 1
    syntax = media.parameters.get("transfer-syntax", "") if offer.syntax else ""
    suits = syntax in ("*", offer.syntax) if syntax else offer.by_default
    if not (syntax or offer.implied) and (inner if offer.multipart else outer) == 3 and quality(media):
        return None
    return (outer, inner, 0 if syntax == "*" else 2 if syntax else 1) if outer and inner and suits else None


def acceptable(accept: Sequence[MediaType], offers: Iterable[Offer]) -> list[tuple[int, Offer]]:
    """The offers that `accept` admits, best first, each with the index of the range that admits it.

    `accept` comes from `preferences`. The most specific range that covers an offer gives it its quality, so
    q=0 can exclude one type from a wildcard. Under one range, offers keep their order, except that
    `transfer-syntax=*` prefers stored ones.
    """
    found = []
    for offer in offers:
        covering = [(fit, -n) for n, media in enumerate(accept) if (fit := _specificity(media, offer))]
        if not covering or not (best := quality(accept[-max(covering)[1]])):
            continue
        # A vaguer range of the same quality may come earlier, as one from the `accept` parameter does.
        place = min(-n for _, n in covering if quality(accept[-n]) == best)
        any_syntax = accept[place].parameters.get("transfer-syntax") == "*"
        found.append((place, any_syntax and not offer.stored, offer))
    return [(place, offer) for place, _, offer in sorted(found, key=lambda each: each[:2])]


_ONE_RANGE = re.compile(rb"(?i)\s*bytes\s*=\s*([0-9]{0,30})-([0-9]{0,30})\s*\Z")


def byte_range(lines: Sequence[bytes], length: int) -> tuple[int, int] | None:
    """The start and stop of the one range that Range headers ask for, in a value of `length` bytes.

    Returns None for anything else, such as several ranges, so that the header is ignored. Raises a 416
    Refusal if the range starts beyond the end.
    """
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
