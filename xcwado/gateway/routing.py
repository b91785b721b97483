"""Where a request goes (XC-WADO 58.1.1.2.1 and 58.1.1.3). Pure functions of the request and the settings."""

import re
from typing import Literal, NamedTuple

from xcwado.config.settings import Listener, Settings, Upstream
from xcwado.dicom.uid import is_token
from xcwado.dicomweb.links import matches_base
from xcwado.dicomweb.uri import Target, parse_target
from xcwado.refusal import Refusal

RouteKind = Literal["community", "source"]


EVERY_SOURCE = "*"  # which no source can be named

_PSEUDONYM = re.compile(r"xcwado-[a-z]{1,20}-([0-9.]{1,128})\Z")
_AUTHORITY = re.compile(r"\Ahttps?://[^/]*", re.IGNORECASE)
_COMMENT = re.compile(r"\([^()]*\)")


class Route(NamedTuple):
    """Where a request goes: the key of a backend, and the reason that `xcwado route` shows."""

    kind: RouteKind
    name: str  # the key under `communities` or `sources`, or EVERY_SOURCE
    reason: str
    redirect: str = ""  # the URL to answer 307 with, in place of relaying

    @property
    def to_every_source(self) -> bool:
        return self.name == EVERY_SOURCE


def read_target(uri: bytes, listener: Listener, settings: Settings) -> Target:
    """Parse a request's URI under the listener's path. Raises a Refusal."""
    base = listener.xds_path if is_xds(uri, listener) else listener.path
    return parse_target(uri, base, settings.community if listener.role == "dicomweb" else "")


def route(target: Target, listener: Listener, settings: Settings) -> Route:
    """Choose the community or source that serves a request. Raises a Refusal if there is none."""
    community = target.community
    if listener.role == "dicomweb":
        if not settings.sources:
            raise Refusal(404, f"this node has no sources; its XDS-I endpoint is {listener.xds_path}")
        if len(settings.sources) == 1:
            return Route("source", next(iter(settings.sources)), "it is the only source")
        return Route("source", EVERY_SOURCE, "the URL names no location, so every source is asked")
    if community == settings.community:
        return _to_source(target, listener, settings)
    if listener.role == "responding":
        if community not in listener.federate:
            raise Refusal(404, "this gateway neither serves nor federates that homeCommunityId")
        return Route("community", community, "the community is listed under responding.federate")
    return _to_community(community, settings)


def _to_community(community: str, settings: Settings) -> Route:
    if community not in settings.communities:
        raise Refusal(404, "this gateway knows no community with that homeCommunityId")
    return Route("community", community, "the community is listed under communities")


def route_listed(target: Target, listener: Listener, settings: Settings) -> Route:
    """As `route`, for the XDS-I Backend endpoint, whose ids come from a registry and a manifest."""
    if target.community == settings.community:
        if not target.location and len(settings.sources) == 1:
            return Route("source", next(iter(settings.sources)), "it is the only source")
        return _to_source(target, listener, settings)
    if not is_token(target.location):
        raise Refusal(404, "a series in another community has no usable RetrieveLocationUID")
    return _to_community(target.community, settings)


def is_xds(uri: bytes, listener: Listener) -> bool:
    if not listener.xds_path:
        return False
    path = _AUTHORITY.sub("", uri.partition(b"?")[0].decode("latin-1"))
    return f"{path}/".startswith(f"{listener.xds_path}/")


def _to_source(target: Target, listener: Listener, settings: Settings) -> Route:
    sources = settings.sources
    name = settings.source_named(target.location)
    reason = "the community is this one, and the location is listed under sources"
    if target.retrieve_url:
        named = [
            key
            for key, source in sources.items()
            if isinstance(source, Upstream)
            and matches_base(target.retrieve_url, (source.url, *source.aliases))
        ]
        if named and name not in named:
            name, reason = named[0], "the community is this one, and the RetrieveURL names this source"
    source = sources.get(name)
    if source is None:
        raise Refusal(404, "this community has no source with that RetrieveLocationUID")
    if listener.role == "initiating" and isinstance(source, Upstream) and source.redirect:
        query = f"?{target.source_query.decode('ascii')}" if target.source_query else ""
        return Route("source", name, reason, f"{source.url}{target.resource.path}{query}")
    return Route("source", name, reason)


def pseudonym(listener: Listener, settings: Settings) -> str:
    """The listener's name in Via headers, which shows its community and role but no host."""
    return f"xcwado-{listener.role}-{settings.community}"


def hops_so_far(via: list[bytes]) -> tuple[str, ...]:
    """The entries of a request's Via headers. Other proxies count as hops, but their names stay here."""
    text = _COMMENT.sub("", b",".join(via).decode("latin-1"))
    names = (entry.split()[-1] for entry in text.split(",") if entry.strip())
    return tuple(name if _PSEUDONYM.match(name) else "proxy" for name in names)


def check_loop(hops: tuple[str, ...], own: str, max_hops: int) -> None:
    if own in hops:
        raise Refusal(508, "routing loop: the request has passed this gateway before")
    if len(hops) >= max_hops:
        raise Refusal(508, f"the request has made more than {max_hops} hops")


def first_community(hops: tuple[str, ...]) -> str:
    """The community in which a request says it began; empty if it does not."""
    return next((found[1] for found in map(_PSEUDONYM.match, hops) if found), "")
