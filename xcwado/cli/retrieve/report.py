"""What `xcwado retrieve` prints."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from rich import progress as rich
from rich.console import Console
from rich.filesize import decimal

from xcwado.cli.page import Output, counted
from xcwado.consumer.outcome import Result
from xcwado.consumer.run import Progress

_ON_A_TERMINAL = 20  # lines of each kind


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[Progress], None]]:
    """On a terminal only. It is drawn by a thread of its own."""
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


def show(result: Result, out: Path) -> None:
    page = Output()
    kinds = (
        ("failed", "bold red", result.failures),
        ("missing", "bold red", result.missing),
        ("extra", "yellow", result.extra),
        ("other patient", "bold yellow", result.other_patient),
    )
    for label, style, items in kinds:
        shown = items[:_ON_A_TERMINAL] if sys.stdout.isatty() else items
        for item in shown:
            page.say(str(item), style, lead=f"{label}: ")
        if len(shown) < len(items):
            page.say(f"{len(items) - len(shown):,} more; a pipe gets them all", style, lead=f"{label}: ")
    facts = [f"{counted(len(result.fetched), 'instance')} fetched"]
    for items, words in (
        (result.present, "already there"),
        (result.missing, "missing"),
        (result.extra, "extra"),
        (result.other_patient, "of another patient than the manifest's"),
    ):
        facts += [f"{len(items):,} {words}"] if items else []
    facts += [counted(len(result.failures), "failure")] if result.failures else []
    page.say(f"{out}: {', '.join(facts)}", "green" if result.complete else "bold red")
