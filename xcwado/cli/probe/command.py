"""Try every community, source, audit repository and JWKS URL, and show how far each got.

The steps are: name, TCP, TLS (our trust in them), trust (theirs in us), HTTP. A probe asks only for images
that cannot exist, and sends no audit record. The exit status is 1 if any link failed.
"""

import argparse
from collections import Counter
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from twisted.internet.defer import DeferredList

from xcwado.cli.common import CommandError, load_settings, option
from xcwado.cli.output import Output, counted
from xcwado.cli.running import run_reactor
from xcwado.config import values
from xcwado.config.errors import Invalid
from xcwado.config.settings import Settings
from xcwado.dicom.uid import bare
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContexts, contexts_for

if TYPE_CHECKING:
    from xcwado.cli.probe.prober import ProbedLink, ProbeResult

_MARKS = {"ok": ("ok", "green"), "unknown": ("?", "yellow"), "failed": ("FAILED", "bold red")}
_INDENT = " " * 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the configuration")
    parser.add_argument(
        "name",
        nargs="?",
        metavar="NAME",
        help="only this: an id, host or URL of the file, "
        'or "community", "source", "xds", "repository" or "keys"',
    )
    parser.add_argument(
        "--timeout", type=option(_timeout), default=15, metavar="TIME", help="for each wait (default: 15s)"
    )


def _timeout(text: str) -> float:
    seconds = values.seconds(text)
    if not 0.001 <= seconds <= 3600:
        raise Invalid("must be from 1ms to 1h")
    return seconds


def run(arguments: argparse.Namespace) -> int:
    from xcwado.cli.probe.prober import links_of  # here, since it loads treq

    settings = load_settings(arguments.file)
    links, contexts = _select(list(links_of(settings)), arguments.name), contexts_for(settings)
    return run_reactor(
        partial(_probe_all, settings=settings, contexts=contexts, links=links, seconds=arguments.timeout)
    )


def _select(links: "list[ProbedLink]", name: str | None) -> "list[ProbedLink]":
    """The links that `name` means, or all without it. Raises CommandError if it means none."""
    if name is None:
        return links
    wanted = bare(name)
    chosen = [
        link
        for link in links
        if wanted in (link.name, link.kind, link.address, link.url and link.url.address.host)
    ]
    if not chosen:
        known = ", ".join(dict.fromkeys(link.name for link in links)) or "none"
        raise CommandError(f'no community, source or repository is called "{name}"; the file has {known}')
    return chosen


async def _probe_all(
    runtime: Runtime, *, settings: Settings, contexts: TlsContexts, links: "list[ProbedLink]", seconds: float
) -> int:
    """Probe the links concurrently, print them in the configuration's order, and return the exit status."""
    from xcwado.cli.probe.prober import Prober

    prober, output = Prober(runtime, settings, contexts, seconds), Output()
    probes = [prober.probe(link) for link in links]
    states: Counter[str] = Counter()
    try:
        for probe in probes:
            result = await probe
            states[result.verdict.state] += 1
            _print_result(output, result)
    finally:
        DeferredList(probes, consumeErrors=True).cancel()
    tally = ", ".join(f"{states[state]} {state}" for state in _MARKS if states[state])
    output.print(f"{counted(len(links), 'link')}: {tally or 'there is nothing to probe'}", "bold")
    return 1 if states["failed"] else 0


def _print_result(output: Output, result: "ProbeResult") -> None:
    link, verdict = result.link, result.verdict
    mark, style = _MARKS[verdict.state]
    name = "" if link.kind == "repository" else f" {link.name}"
    output.print(
        f"{link.kind}{name}{' alias' if link.alias else ''}  {link.address}", style, prefix=f"{mark:8}"
    )
    order = link.steps if verdict.step in link.steps else ()  # a redirect may have led to another scheme
    passed = [f"{step} ok" for step in order[: order.index(verdict.step)]] if order else []
    steps = " > ".join([*passed, f"{verdict.step} {mark}"])
    output.print(f"{steps}  ({result.seconds * 1000:,.0f} ms)", prefix=_INDENT)
    output.print(verdict.finding, prefix=_INDENT)
    if verdict.advice:
        output.print(verdict.advice, "bold", prefix=f"{_INDENT}to do: ")
    output.print()
