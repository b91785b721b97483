"""Probing links side by side, and showing the results in the order of the file."""

from collections import Counter

from twisted.internet.defer import DeferredList

from xcwado.cli.common import CommandError
from xcwado.cli.output import Output, counted
from xcwado.cli.probe.prober import ProbedLink, Prober, ProbeResult, links_of
from xcwado.config.settings import Settings
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContexts

_MARKS = {"ok": ("ok", "green"), "unknown": ("?", "yellow"), "failed": ("FAILED", "bold red")}
_INDENT = " " * 8


def select(settings: Settings, name: str | None) -> list[ProbedLink]:
    links = list(links_of(settings))
    if name is None:
        return links
    bare = name[8:] if name.lower().startswith("urn:oid:") else name
    chosen = [
        link
        for link in links
        if bare in (link.name, link.kind, link.where, link.url and link.url.address.host)
    ]
    if not chosen:
        known = ", ".join(dict.fromkeys(link.name for link in links)) or "none"
        raise CommandError(f'no community, source or repository is called "{name}"; the file has {known}')
    return chosen


async def report(
    runtime: Runtime, *, settings: Settings, contexts: TlsContexts, links: list[ProbedLink], seconds: float
) -> int:
    """Returns the exit status."""
    prober, page = Prober(runtime, settings, contexts, seconds), Output()
    probes = [prober.probe(link) for link in links]
    states: Counter[str] = Counter()
    try:
        for probe in probes:
            result = await probe
            states[result.verdict.state] += 1
            _show(page, result)
    finally:
        DeferredList(probes, consumeErrors=True).cancel()
    tally = ", ".join(f"{states[state]} {state}" for state in _MARKS if states[state])
    page.say(f"{counted(len(links), 'link')}: {tally or 'there is nothing to probe'}", "bold")
    return 1 if states["failed"] else 0


def _show(page: Output, result: ProbeResult) -> None:
    link, verdict = result.link, result.verdict
    mark, style = _MARKS[verdict.state]
    name = "" if link.kind == "repository" else f" {link.name}"
    page.say(f"{link.kind}{name}{' alias' if link.alias else ''}  {link.where}", style, lead=f"{mark:8}")
    order = link.steps if verdict.step in link.steps else ()  # a redirect may have led to another scheme
    passed = [f"{step} ok" for step in order[: order.index(verdict.step)]] if order else []
    steps = " > ".join([*passed, f"{verdict.step} {mark}"])
    page.say(f"{steps}  ({result.seconds * 1000:,.0f} ms)", lead=_INDENT)
    page.say(verdict.finding, lead=_INDENT)
    if verdict.advice:
        page.say(verdict.advice, "bold", lead=f"{_INDENT}to do: ")
    page.say()
