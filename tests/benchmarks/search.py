"""Searches of a large folder's index, in processor time. Prints a Markdown table.

python -m tests.benchmarks.search [--size 1000]
"""

import argparse
import contextlib
import statistics
import tempfile
import time
from pathlib import Path

from twisted.internet import reactor

from tests.backends.folder.index.test_search import search_for
from tests.benchmarks.folder import duration, table, write_small
from tests.support.xds import kos
from xcwado.backends.folder.index.folder_index import FolderIndex
from xcwado.config.settings import Limits
from xcwado.manifests.folder import ManifestFolder
from xcwado.manifests.store import ManifestStore
from xcwado.net.runtime import Runtime


def measure(index, target, published):
    index_search, began = search_for(target, published), time.thread_time()
    results = [index_search.selector.result(match.dataset()) for match in index.search(index_search).matches]
    return time.thread_time() - began, len(results)


def publish(folder, scratch):
    """Every instance, as a gateway has it from a folder of manifests and its manifest store."""
    (scratch / "manifests").mkdir()
    for study in folder.iterdir():
        series = {
            each.name: ("2.999.1.1", [file.name for file in each.iterdir()]) for each in study.iterdir()
        }
        (scratch / "manifests" / study.name).write_bytes(kos(study.name, series))
    runtime = Runtime.of(reactor)
    store = ManifestStore(runtime, scratch / "store", Limits())
    return ManifestFolder(runtime, scratch / "manifests", store, Limits()).scan()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000, help="instances to index")
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name, "images"), []
        write_small(folder, parser.parse_args().size)
        study, _, uid = max(folder.glob("*/*/*")).parts[-3:]
        published = publish(folder, Path(name))
        with contextlib.closing(FolderIndex(folder, Path(name, "index"), Limits())) as index:
            began = time.thread_time()
            index.update()
            print(
                f"Indexing: {duration(time.thread_time() - began)}, {index.file.stat().st_size / 1e6:.0f} MB"
            )
            for shown in (
                "/studies?PatientName=comp*",
                "/studies?PatientID=nobody",
                "/series?Modality=CT",
                "/studies/STUDY/instances",
                "/instances",
                "/instances?SOPInstanceUID=UID",
                "/instances?Rows=9",
            ):
                target = shown.replace("STUDY", study).replace("=UID", f"={uid}")
                runs = [[measure(index, target, only) for _ in range(3)] for only in (None, published)]
                [count] = {count for each in runs for _, count in each}
                times = (duration(statistics.median(seconds for seconds, _ in each)) for each in runs)
                rows.append([f"`{shown}`", f"{count:,}", *times])
    print(table(["Search", "Results", "Time", "With all of it `published`"], rows))


if __name__ == "__main__":
    main()
