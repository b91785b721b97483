"""Running the transfers of `xcwado retrieve`, and printing their progress and result."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from rich import progress as rich
from rich.console import Console
from rich.filesize import decimal

from xcwado.cli.common import CommandError
from xcwado.cli.find.search import refuse_search_options, search_of
from xcwado.cli.output import Output, counted
from xcwado.cli.recorder import search_log
from xcwado.cli.retrieve.session import ConsumerSession, as_command
from xcwado.config import values
from xcwado.consumer.arguments import DEFAULT_PARALLEL, uid_in_url
from xcwado.consumer.auditing.recorder import Recorder
from xcwado.consumer.client import AllowedServers
from xcwado.consumer.outcome import Result
from xcwado.consumer.plan import WantedInstances
from xcwado.consumer.run import Progress, RetrieveRun
from xcwado.manifests.model import Manifest
from xcwado.net.runtime import Runtime

_MAX_TERMINAL_LINES = 20  # lines of each kind


def run_job(arguments: argparse.Namespace) -> bool:
    """Retrieve and print. Returns whether everything arrived."""
    with as_command():
        job = _Job(arguments)
        result = job.by_manifest_or_uid() if arguments.patient is None else job.by_patient()
    _print_result(result, arguments.out)
    return result.complete


class _Job:
    """One run of the command. Call one of the two `by_` methods, once: each runs the reactor."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._arguments = arguments
        self._session = ConsumerSession(arguments)
        self._check = self._session.check
        parallel = DEFAULT_PARALLEL if arguments.parallel is None else arguments.parallel
        self._parallel = self._check.parallel(parallel)
        self._protocol = self._check.protocol(
            arguments.protocol, arguments.documents_per_request, arguments.transfer_syntax
        )
        self._soap = arguments.protocol == "rad-69"

    def by_manifest_or_uid(self) -> Result:
        arguments = self._arguments
        refuse_search_options(arguments, self._check)
        wanted = self._check.wanted(
            arguments.manifests,
            community=arguments.community,
            location=arguments.location,
            study=arguments.study,
            series=arguments.series,
            instance=arguments.instance,
            soap=self._soap,
            may_be_source=arguments.gateway is not None,
        )
        servers = self._session.gateway()
        return self._session.run(servers, partial(self._fetch, servers, wanted))

    def by_patient(self) -> Result:
        arguments, check, settings = self._arguments, self._check, self._session.settings
        if arguments.manifests or arguments.series is not None or arguments.instance is not None:
            raise CommandError("--patient goes with neither a manifest, --series nor --instance")
        if self._soap and arguments.qido is not None:
            raise CommandError("--qido has no use with --protocol rad-69, which needs the studies' manifests")
        search = search_of(arguments, self._session)
        servers = self._qido_servers(search.qido) if search.qido else self._session.gateway()
        community, location = settings.community if settings else "", ""
        if arguments.community is not None:
            community = check.value("community", arguments.community, values.oid)
        if arguments.location is not None:
            location = check.value("location", arguments.location, uid_in_url)

        def series_of(manifest: Manifest, home: str) -> list[WantedInstances]:
            return check.series_of(manifest, home or community, location, needs_community=not self._soap)

        async def work(runtime: Runtime, recorder: Recorder | None) -> Result:
            findings, wanted = await search.plan(runtime, search_log(runtime, recorder), series_of)
            result = await self._fetch(servers, wanted, runtime, recorder)
            problems = findings.problems or ([] if wanted else ["no study was found"])
            return replace(result, failures=(*problems, *result.failures))

        return self._session.run(servers, work)

    def _qido_servers(self, qido: AllowedServers) -> AllowedServers:
        """With --qido, the images come from the searched server or its sources, not from a gateway."""
        arguments, check = self._arguments, self._check
        for name in ("gateway", "community", "location"):
            if getattr(arguments, name) is not None:
                raise CommandError(
                    f"{check.spell(name)} has no use with --qido, whose results say where the images are"
                )
        return replace(qido, name="the DICOMweb server")

    async def _fetch(
        self,
        servers: AllowedServers,
        wanted: list[WantedInstances],
        runtime: Runtime,
        recorder: Recorder | None,
    ) -> Result:
        with _progress_bar() as progress:
            run = RetrieveRun(
                runtime,
                servers,
                wanted,
                self._arguments.out,
                protocol=self._protocol,
                recorder=recorder,
                progress=progress,
            )
            return await run.run(self._parallel)


@contextlib.contextmanager
def _progress_bar() -> Iterator[Callable[[Progress], None]]:
    """Yield a function that takes the progress. On a terminal, a thread of rich draws it as a bar."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    columns = rich.BarColumn(), rich.TextColumn("{task.description}"), rich.TimeElapsedColumn()
    with rich.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None)

        def update(now: Progress) -> None:
            count = f"{now.instances:,} of {counted(now.of, 'instance')}" if now.of else f"{now.instances:,}"
            bar.update(
                task, description=f"{count}, {decimal(now.size)}", completed=now.instances, total=now.of
            )

        yield update


def _print_result(result: Result, out: Path) -> None:
    output = Output()
    kinds = (
        ("failed", "bold red", result.failures),
        ("missing", "bold red", result.missing),
        ("warning", "yellow", result.warnings),
        ("extra", "yellow", result.extra),
        ("other patient", "bold yellow", result.other_patient),
    )
    for label, style, items in kinds:
        shown = items[:_MAX_TERMINAL_LINES] if sys.stdout.isatty() else items
        for item in shown:
            output.print(str(item), style, prefix=f"{label}: ")
        if len(shown) < len(items):
            output.print(
                f"{len(items) - len(shown):,} more; a pipe gets them all", style, prefix=f"{label}: "
            )
    facts = [f"{counted(len(result.fetched), 'instance')} fetched"]
    for items, words in (
        (result.present, "already there"),
        (result.missing, "missing"),
        (result.extra, "extra"),
        (result.other_patient, "of another patient than the manifest's"),
    ):
        facts += [f"{len(items):,} {words}"] if items else []
    facts += [counted(len(result.failures), "failure")] if result.failures else []
    facts += [counted(len(result.warnings), "warning")] if result.warnings else []
    output.print(f"{out}: {', '.join(facts)}", "green" if result.complete else "bold red")
