"""The URIs of RAD-160 requests (XC-WADO 58.4.1.5 and 4.160.4.1.2).

The profile spells them in several ways. All of those are read, and one is written. An outgoing URI is built
from the parsed and checked segments alone, so nothing that could alter a path reaches an upstream.
"""

import re
from collections.abc import Container
from typing import NamedTuple
from urllib.parse import quote, unquote, unquote_plus, unquote_to_bytes

from xcwado.dicom.uid import TOKEN, bare
from xcwado.refusal import Refusal

_FRAME_LIST = re.compile(r"[0-9]+(,[0-9]+)*\Z")
_BULK_DATA = re.compile(r"(bulk|bulkdata|pixeldata)(\.\w+)?\Z")
_UNSAFE_IN_QUERY = re.compile(rb"[^\x21\x22\x24-\x7e]")
_ABSOLUTE_FORM = re.compile(rb"https?://[^/?]*", re.IGNORECASE)

_COMMUNITY = "homeCommunityId"
_LOCATION = "RetrieveLocationUID"
_RETRIEVE_URL = "RetrieveURL"
_OWN_PARAMETERS = {name.lower(): name for name in (_COMMUNITY, _LOCATION, _RETRIEVE_URL)}
_LEVELS = (("studies", "study"), ("series",), ("instances", "instance"))
_LEVEL_NAMES = ("Study", "Series", "SOP")
_RESOURCE_SHAPE = "studies/UID[/series/UID[/instances/UID]][/rendered]"
_UID = "([0-9][0-9.]{0,255}+)"
# A fast path for the spelling that we write and most callers use. The general parser gives the same result.
_USUAL = re.compile(
    rf"/{_COMMUNITY}/{_UID}/{_LOCATION}/{_UID}(/studies/{_UID}(?:/series/{_UID}(?:/instances/{_UID})?)?)\Z"
)
_SHAPE = f"expected {_COMMUNITY}/OID/{_LOCATION}/UID/{_RESOURCE_SHAPE}"


class Resource(NamedTuple):
    """A DICOMweb resource (PS3.18 10.4.1): its kind, its normalised path, and the UIDs in that path."""

    kind: str  # instances, rendered, thumbnail, metadata, frames, bulkdata or search
    path: str  # from "/studies" on
    study: str = ""
    series: str = ""
    instance: str = ""

    @classmethod
    def at(cls, study: str, series: str = "", instance: str = "") -> "Resource":
        """The instances of a study, of one of its series, or one instance of that series."""
        levels = zip(("studies", "series", "instances"), (study, series, instance), strict=True)
        path = "".join(f"/{level}/{uid}" for level, uid in levels if uid)
        return cls("instances", path, study, series, instance)

    def below(self, kind: str, tail: str = "") -> "Resource":
        """The resource of another kind that is made from these instances. `tail` defaults to `kind`."""
        return self._replace(kind=kind, path=f"{self.path}/{tail or kind}")


class Target(NamedTuple):
    """A parsed request URI: a resource, and the community and location that hold it."""

    community: str  # a bare OID
    location: str  # the RetrieveLocationUID; empty in a RAD-107 request
    resource: Resource
    query: bytes  # as received
    source_query: bytes  # without RetrieveURL and the two ids
    retrieve_url: str  # the RetrieveURL parameter, decoded, or empty

    @property
    def location_path(self) -> str:
        return location_path(self.community, self.location)

    @property
    def routing_query(self) -> bytes:
        """The query that leads another request to the same source."""
        return f"{_RETRIEVE_URL}={quote(self.retrieve_url, safe='')}".encode() if self.retrieve_url else b""


def location_path(community: str, location: str) -> str:
    """The part of a RAD-160 path between the listener's base and "/studies"."""
    return f"/{_COMMUNITY}/{community}/{_LOCATION}/{location}"


def parse_target(uri: bytes, base: str, plain_community: str = "") -> Target:
    """Read the URI of a request to a listener whose path is `base`, or raise a Refusal.

    With `plain_community` the URI is RAD-107's, which has no ids: it means that community, and no location.
    """
    if uri[:1] != b"/" and (authority := _ABSOLUTE_FORM.match(uri)):
        uri = uri[authority.end() :]
    raw_path, _, query = uri.partition(b"?")
    path = raw_path.decode("latin-1")
    if path != base and not path.startswith(base + "/"):
        raise Refusal(404, f"nothing is served at this path; the gateway's is {base or '/'}")
    if not query and not plain_community and (usual := _USUAL.match(path, len(base))):
        community, location, *resource = usual.groups("")
        return Target(community, location, Resource("instances", *resource), b"", b"", "")
    segments = _segments(path[len(base) :])
    parameters, source_query = _read_query(query) if query else ({}, b"")
    if plain_community:
        return Target(plain_community, "", _resource(segments), query, source_query, "")
    community = _identifier(_COMMUNITY, segments, parameters)
    location = _identifier(_LOCATION, segments, parameters)
    return Target(
        community, location, _resource(segments), query, source_query, parameters.get(_RETRIEVE_URL, "")
    )


def parse_resource(path: str) -> Resource:
    """Read a path from "/studies" on, or raise a Refusal."""
    return _resource(_segments(path))


def without_parameters(query: bytes, names: Container[bytes]) -> list[bytes]:
    """The NAME=VALUE pairs of a query, as written, apart from those with one of these lower-case names."""
    pairs = filter(None, query.split(b"&"))
    return [pair for pair in pairs if unquote_to_bytes(pair.partition(b"=")[0]).lower() not in names]


def _segments(path: str) -> list[str]:
    segments = path.removesuffix("/").split("/")[1:]
    return [unquote(segment) for segment in segments] if "%" in path else segments


def _read_query(query: bytes) -> tuple[dict[str, str], bytes]:
    """Split a query into the profile's own parameters, decoded, and the rest as it was written."""
    if _UNSAFE_IN_QUERY.search(query):
        raise Refusal(400, "the query holds a character that must be percent-encoded")
    own: dict[str, str] = {}
    others = []
    for pair in query.decode("ascii").split("&"):
        raw_name, _, raw_value = pair.partition("=")
        name = _OWN_PARAMETERS.get(unquote_plus(raw_name).lower())
        if name is None:
            others.append(pair)
            continue
        value = unquote(raw_value) if name == _RETRIEVE_URL else bare(unquote(raw_value))
        if value and own.setdefault(name, value) != value:
            raise Refusal(400, f"the query gives two values for {name}")
    return own, "&".join(others).encode("ascii")


def _identifier(name: str, segments: list[str], parameters: dict[str, str]) -> str:
    """Take NAME/VALUE or NAME=VALUE off the front of `segments`, or else find it in the query."""
    value = in_query = parameters.get(name)
    label, equals, rest = segments[0].partition("=") if segments else ("", "", "")
    if label.lower() == name.lower() and (equals or len(segments) > 1):
        value = bare(rest if equals else segments[1])
        del segments[: 1 if equals else 2]
        if in_query is not None and in_query != value:
            raise Refusal(400, f"the path and the query disagree on {name}")
    if value is None:
        raise Refusal(400, f"the URL has no {name}; {_SHAPE}")
    if not TOKEN.match(value):
        raise Refusal(400, f"the {name} is not a valid identifier")
    return value


def _resource(segments: list[str]) -> Resource:
    uids: list[str] = []
    path = ""
    for spellings, level in zip(_LEVELS, _LEVEL_NAMES, strict=True):
        if len(segments) < 2 or segments[0].lower() not in spellings:
            break
        uid, segments = segments[1], segments[2:]
        if not TOKEN.match(uid):
            raise Refusal(400, f"the {level} Instance UID is empty, or holds characters that no UID has")
        uids.append(uid)
        path += f"/{spellings[0]}/{uid}"
    if uids and not segments:
        return Resource("instances", path, *uids)
    kind, tail = _subresource(segments, len(uids))
    return Resource(kind, "/".join([path, *tail]), *uids)


def _subresource(segments: list[str], depth: int) -> tuple[str, list[str]]:
    """The kind and the normalised segments of what follows `depth` UIDs in a path."""
    words = [segment.lower() for segment in segments]
    match words:
        case ["rendered" | "thumbnail" | "metadata" as kind] if depth:
            return kind, words
        case ["frames", frames] if depth == 3 and _FRAME_LIST.match(frames):
            return "frames", words
        case ["frames", frames, "rendered" | "thumbnail" as kind] if depth == 3 and _FRAME_LIST.match(frames):
            return kind, words
        case [first, *_] if depth and _BULK_DATA.match(first) and all(map(TOKEN.match, segments)):
            return "bulkdata", segments
        case [level] if level in ("studies", "series", "instances")[depth:]:
            return "search", words
    raise Refusal(400, f"the URL names no DICOMweb resource, such as {_RESOURCE_SHAPE}")
