"""Running the stages for one target, and reporting on many."""

import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

_PROGRESS = re.compile(r"^#(\d+)\s+(\w+) +cov: (\d+)", re.MULTILINE)  # libFuzzer's lines
_AMPLIFIED = re.compile(r"^amplified$", re.MULTILINE)
_SHOWN_LINES = 30


class Result(NamedTuple):
    """How one target fared. An edge is a branch in the product's bytecode."""

    name: str
    runs: int
    edges_at_start: int
    edges: int
    amplified: int
    failure: str  # empty if there was none


def run(target, folder, seconds, seed):
    """Two thirds of the time go to exploring. The corpus in `folder` is kept from run to run."""
    folder = folder / target.name
    for name in ("corpus", "failures"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    earlier = _failures(folder)
    amplifying = max(1, seconds // 3)
    with (folder / "log").open("wb") as log:
        for stage, share in (("explore", max(1, seconds - amplifying)), ("amplify", amplifying)):
            arguments = [stage, target.read.__module__, target.read.__name__, folder, share, seed]
            command = [sys.executable, "-m", "tests.fuzz.stages", *map(str, arguments)]
            if status := subprocess.call(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log):
                break
    output = (folder / "log").read_text(errors="replace")
    progress = _PROGRESS.findall(output)
    runs, _, edges = progress[-1] if progress else (0, "", 0)
    at_start = next((count for _, event, count in progress if event == "INITED"), 0)
    amplified = len(_AMPLIFIED.findall(output))
    saved = sorted(path for path, _ in _failures(folder) - earlier)
    failure = _describe(target.name, status, output, saved) if status else ""
    return Result(target.name, int(runs), int(at_start), int(edges), int(amplified), failure)


def _failures(folder):
    return {(path, path.stat().st_mtime_ns) for path in (folder / "failures").iterdir()}


def _describe(name, status, output, saved):
    lines = [line for line in output.splitlines() if not _PROGRESS.match(line)]
    start = next((n for n, line in enumerate(lines) if line.startswith("Traceback")), 0)
    replays = [f"To replay: {replay_command(name, path)}" for path in saved]
    return "\n".join([f"{name} FAILED with status {status}:", *lines[start:][-_SHOWN_LINES:], *replays])


def replay_command(name, path: Path):
    return shlex.join([sys.executable, "-m", "tests.fuzz", name, "--replay", str(path)])


def table(results):
    """In Markdown."""
    rows = [("Target", "Runs", "Edges at start", "Edges at end", "Amplified", "Result")]
    rows += [(r.name, *(f"{n:,}" for n in r[1:5]), "FAILED" if r.failure else "ok") for r in results]
    runs, amplified = sum(r.runs for r in results), sum(r.amplified for r in results)
    failed = sum(bool(r.failure) for r in results)
    rows.append((f"all {len(results)}", f"{runs:,}", "", "", f"{amplified:,}", f"{failed} failed"))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    aligned = (map(format, row, map("{}{}".format, "<>>>><", widths)) for row in rows)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in aligned)
