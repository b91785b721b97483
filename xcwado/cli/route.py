"""Explain where a request would go, and why.

Nothing is sent. The exit status is 1 if the request would be refused.
"""

import argparse
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, get_args
from urllib.parse import urlsplit

from xcwado.auth import access
from xcwado.cli.common import CommandError, load_settings
from xcwado.cli.output import Output
from xcwado.config.settings import DEFAULT_PORTS, REPLIES, Folder, Listener, Role, Settings, Upstream
from xcwado.dicomweb.uri import Resource, Target
from xcwado.gateway import routing
from xcwado.net.http1 import RequestReader
from xcwado.refusal import Refusal

Fact = tuple[str, str]

_AUTHORITY = re.compile(r"(?:[A-Za-z][A-Za-z0-9+.-]*://)?[^/?]*")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the configuration")
    parser.add_argument("url", metavar="URL", help="as a caller would send it; the path alone will do")
    parser.add_argument(
        "--listener", choices=get_args(Role), help="default: chosen by the URL's port and path"
    )


def run(arguments: argparse.Namespace) -> int:
    explanations = explain(load_settings(arguments.file), arguments.url, arguments.listener)
    output = Output()
    for number, explanation in enumerate(explanations):
        if number:
            output.print()
        for label, text in explanation.facts:
            output.print(text, "bold red" if label == "refused" else "bold", prefix=f"{label:11}")
    return 0 if any(explanation.served for explanation in explanations) else 1


class Explanation(NamedTuple):
    """What one listener would do with a URL: labelled facts in order, and whether it is served."""

    facts: list[Fact]
    served: bool


def explain(settings: Settings, url: str, role: str | None = None) -> list[Explanation]:
    """Route a URL with the gateway's own code, once for each listener that it may be meant for. No I/O."""
    url = url.strip().partition("#")[0]  # no client sends a fragment
    target = _AUTHORITY.sub("", url, count=1)
    origin = url.removesuffix(target)
    target = target if target.startswith("/") else f"/{target}"
    explanations = []
    listeners, why = _listeners(settings, _port(origin), target, role)
    for listener in listeners:
        facts = [("listener", f"{listener.role}, on {listener.listen} ({why})")]
        try:
            for fact in _steps(settings, listener, target):
                facts.append(fact)
        except Refusal as refusal:
            explanations.append(Explanation([*facts, ("refused", f"{refusal.status} {refusal}")], False))
        else:
            explanations.append(Explanation(facts, True))
    return explanations


def _port(origin: str) -> int | None:
    if not origin:
        return None
    try:
        parts = urlsplit(origin if "://" in origin else f"https://{origin}")
        port = parts.port
    except ValueError:
        raise CommandError("the URL's host or port is malformed") from None
    if parts.scheme != "https":
        raise CommandError("the URL must begin with https://, since the listeners speak only TLS")
    return port or DEFAULT_PORTS["https"]


def _listeners(
    settings: Settings, port: int | None, target: str, role: str | None
) -> tuple[list[Listener], str]:
    """The listeners that the URL may be meant for, and how they were chosen."""
    listeners = [listener for listener in settings.listeners if role in (None, listener.role)]
    if not listeners:
        raise CommandError(f"{settings.file} has no {role or 'gateway'} listener")
    if role:
        return listeners, "as asked"
    path = target.partition("?")[0] + "/"
    by_port = [listener for listener in listeners if port in _ports(listener)]
    by_path = [
        listener
        for listener in by_port or listeners
        if path.startswith(listener.path + "/")
        or _soap_path_of(listener, target)
        or routing.is_xds(target.encode(errors="replace"), listener)
    ]
    if len(by_port) == 1:
        return by_port, "chosen by the URL's port"
    other_port = f"; no listener has port {port}" if port and not by_port else ""
    if len(by_path) == 1:
        return by_path, f"chosen by the URL's path{other_port}"
    if len(listeners) == 1:
        return listeners, f"the only one{other_port}"
    fits = ("both" if len(listeners) == 2 else "several") if by_path else "neither"
    return listeners, f"the URL fits {fits}{other_port}"


def _ports(listener: Listener) -> set[int]:
    return {listener.listen.port, *([listener.public_url.address.port] if listener.public_url else [])}


def _steps(settings: Settings, listener: Listener, uri: str) -> Iterator[Fact]:
    """Yield each decision in turn. Raises the Refusal that an allowed caller would get."""
    allowed = (
        "any with a trusted certificate" if listener.allow is None else ", ".join(sorted(listener.allow))
    )
    yield "callers", allowed
    if soap_path := _soap_path_of(listener, uri):
        yield from _soap_front(listener, soap_path)
        return
    target = _parse_target(uri, listener, settings)
    if settings.xds and routing.is_xds(uri.encode(errors="replace"), listener):
        yield "resource", f"{target.resource.path} ({target.resource.kind})"
        access.check_resource(target.resource, listener)
        yield "route", "xds registry"
        if target.resource.kind == "search":
            yield "because", "a search by patient goes there, and any other to the manifests already found"
        else:
            yield "because", "the manifests that an earlier search found there name each series' source"
        yield "upstream", str(settings.xds.registry.url)
        return
    own = " (this one)" if target.community == settings.community else ""
    yield "community", target.community + own
    if target.location:
        yield "location", target.location
    yield "resource", f"{target.resource.path} ({target.resource.kind})"
    access.check_resource(target.resource, listener)
    route = routing.route(target, listener, settings)
    yield "route", f"{route.kind} {route.name}"
    yield "because", route.reason
    if route.name == routing.EVERY_SOURCE:
        yield "sources", ", ".join(settings.sources)
        return
    destination = (settings.communities if route.kind == "community" else settings.sources)[route.name]
    if destination.published:
        yield "published", f"only what the manifests in {destination.published} list"
    if route.redirect:
        yield "redirect", f"307 to {route.redirect}"
    elif isinstance(destination, Folder):
        yield "folder", str(destination.path)
    elif destination.soap:
        yield from _soap_upstream(
            destination, target.resource, "RAD-75" if route.kind == "community" else "RAD-69"
        )
    else:
        from xcwado.backends.wado import request_target  # here, to keep --help quick

        onward = request_target(destination.url, target, is_gateway=route.kind == "community")
        yield "upstream", f"{destination.url.scheme}://{destination.url.authority}{onward}"


def _soap_path_of(listener: Listener, uri: str) -> str:
    """The URI's path if it is the listener's path for SOAP requests or replies, or else an empty string."""
    path = uri.partition("?")[0].removesuffix("/")
    return path if listener.soap_path and path in (listener.soap_path, listener.soap_path + REPLIES) else ""


def _soap_front(listener: Listener, soap_path: str) -> Iterator[Fact]:
    if soap_path != listener.soap_path:
        yield "soap", "takes the asynchronous answers to this node's own requests, by POST"
        return
    access.check_resource(Resource("instances", ""), listener)
    code = "RAD-69" if listener.role == "initiating" else "RAD-75"
    yield "soap", f"{code} by POST, and its WSDL by GET with ?wsdl"
    yield "route", "for each instance in the body, as for a WADO-RS URL with the same community and location"
    yield "reply to", ", ".join(map(str, listener.reply_to)) or "only the caller's own connection"


def _soap_upstream(destination: Upstream, resource: Resource, code: str) -> Iterator[Fact]:
    from xcwado.xds.xcai.backend import NO_LIST, NO_SEARCH  # here, to keep --help quick

    manifests = destination.published or destination.manifests
    if resource.kind == "search":
        raise Refusal(501, NO_SEARCH.format(code))
    if resource.instance:
        yield "asks for", "this instance"
    elif manifests:
        otherwise = 404 if destination.published else 501
        yield (
            "asks for",
            f"the instances that the manifests in {manifests} list; with none, it is {otherwise}",
        )
    else:
        raise Refusal(501, NO_LIST.format(code))
    if destination.reply_url:
        yield "reply to", str(destination.reply_url)
    yield "upstream", f"{code} by POST to {destination.url}"


def _parse_target(uri: str, listener: Listener, settings: Settings) -> Target:
    """Parse the URI with the gateway's HTTP parser, so that the same URIs are refused."""
    if " " in uri or not uri.isprintable():
        raise Refusal(400, "the URL holds a space or a control character, which must be percent-encoded")
    reader = RequestReader()
    reader.feed(b"GET %b HTTP/1.1\r\nHost: gateway\r\n\r\n" % os.fsencode(uri))
    head = reader.next(settings.limits)
    assert head is not None
    if head.fault is not None:
        raise head.fault
    return routing.read_target(head.target, listener, settings)
