"""Bring the index of each folder source up to date, and list the files that are not served.

It looks at every file, and reads those that are new, changed or skipped. It is safe beside a running gateway.
The exit status is 1 if a folder or an index cannot be used, or if any file is damaged or unreadable.
"""

import argparse
import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from xcwado.audit.partition import MAIN_PARTITION
from xcwado.cli.common import CommandError, load_settings
from xcwado.cli.output import Output, counted
from xcwado.config.settings import Folder
from xcwado.database import DatabaseUnusable
from xcwado.folders import files_below
from xcwado.node.account import acting_as

if TYPE_CHECKING:
    from xcwado.backends.folder.index.folder_index import FolderIndex


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the configuration")
    parser.add_argument("source", nargs="?", metavar="SOURCE", help="only the source with this id")


def run(arguments: argparse.Namespace) -> int:
    # Imported here, to keep --help quick.
    from xcwado.backends.folder.index.folder_index import FolderIndex
    from xcwado.backends.folder.index.scan import FolderGone

    settings = load_settings(arguments.file)
    folders = {name: source for name, source in settings.sources.items() if isinstance(source, Folder)}
    if not folders:
        raise CommandError(f"{arguments.file} has no folder source")
    if arguments.source is not None:
        if arguments.source not in folders:
            raise CommandError(
                f'"{arguments.source}" is not a folder source; there are: {", ".join(folders)}'
            )
        folders = {arguments.source: folders[arguments.source]}
    output, ok = Output(), True
    for name, folder in folders.items():
        output.print(str(folder.path), "bold", prefix=f"source {name}  ")
        index = FolderIndex(folder.path, settings.index_file(folder), settings.limits)
        try:
            ok &= _update(index, _owner(settings.audit.spool), output)
        except (FolderGone, DatabaseUnusable) as error:
            what = "cannot read the folder, so its index is kept: " if isinstance(error, FolderGone) else ""
            output.print(f"{what}{error}", "bold red", prefix="  error: ")
            ok = False
    return 0 if ok else 1


def _owner(spool: Path) -> tuple[int, int]:
    """The uid and gid of the service's account.

    The spool's folder may belong to root, so its main partition, which the service creates, is tried first.
    """
    status = next(
        path for path in (spool / MAIN_PARTITION, spool, *spool.parents) if os.path.lexists(path)
    ).stat()
    return status.st_uid, status.st_gid


def _update(index: "FolderIndex", owner: tuple[int, int], output: Output) -> bool:
    """Update one index and print the result. Returns False if any file is damaged or unreadable."""
    # Files are read as the service too, so that one which it cannot open is reported.
    with _progress_bar(index.folder) as progress, acting_as(*owner), contextlib.closing(index):
        update = index.update(progress=progress, thorough=True, verify=True)
    if update.rebuilt:
        output.print(f"the index was damaged; it is now {index.file}.damaged", "yellow", prefix="  rebuilt: ")
    with acting_as(*owner):
        for path, reason in index.skipped():
            output.print(f"{path}: {reason}", "yellow", prefix="  skipped ")
    counts = update.state.counts
    text = f"{counted(counts.instances, 'instance')}; {counted(counts.skipped, 'file')} skipped"
    if bad := counts.damaged + counts.unreadable:
        text += f"; {counts.damaged:,} damaged and {counts.unreadable:,} unreadable"
    output.print(f"{text}; {counted(update.read, 'file')} read", prefix="  ")
    return not bad


@contextlib.contextmanager
def _progress_bar(folder: Path) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the number of files seen. It draws only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda _files: None
        return
    columns = TextColumn("  {task.description}"), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("counting files", total=None)
        total, shown = _count_files(folder), 0
        bar.update(task, description="waiting for another scan", total=total)

        def progress(files: int) -> None:
            nonlocal shown
            if shown < files <= total:
                shown = files
                bar.update(task, description=f"{files:,} of {total:,} files", completed=files)

        yield progress


def _count_files(folder: Path) -> int:
    """The total for the progress bar."""
    try:
        return sum(1 for _ in files_below(os.fsencode(folder)))
    except OSError:  # the scan will report it
        return 0
