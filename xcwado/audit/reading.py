"""Reading a spool that a gateway may be using. Blocking. Nothing here writes, or takes a lock."""

import heapq
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from xcwado.audit import journal
from xcwado.audit.events import Record
from xcwado.audit.partition import (
    SpoolPosition,
    check_format,
    partition_folders,
    read_cursors,
    segment_path,
    segment_sizes,
)

_BATCH_BYTES = 128 * 1024


def partitions_of(spool: Path) -> list[Path]:
    """As `partition_folders`, but what cannot be read raises OSError, rather than passing for empty."""
    os.scandir(spool).close()
    partitions = []
    for partition in partition_folders(spool):
        try:
            os.scandir(partition).close()
        except FileNotFoundError:  # an OrphanCollector has just removed it
            continue
        partitions.append(partition)
    return partitions


def _batches(partition: Path, start: SpoolPosition, end: int) -> Iterator[bytes]:
    """Yield whole lines of one segment; none if it has been deleted. Raises UnknownSpoolFormat."""
    try:
        check_format(partition, [start.segment])
        file = segment_path(partition, start.segment).open("rb")
    except FileNotFoundError:
        return
    with file:
        file.seek(start.offset)
        while file.tell() < end:
            data = file.read(min(_BATCH_BYTES, end - file.tell()))
            whole = data.endswith(b"\n") or (data := data + file.readline()).endswith(b"\n")
            yield data[: data.rfind(b"\n") + 1]
            if not whole:  # the rest is being written, or never will be
                return


class SpoolReader:
    """A reader of the final records of all partitions, in order of time.

    Each `read` gives the records that are new since the last, and raises OSError or UnknownSpoolFormat.
    `damaged` counts the lines that were passed over.
    """

    def __init__(self, spool: Path) -> None:
        self.damaged = 0
        self._spool = spool
        self._offsets: dict[tuple[Path, int], int] = {}

    def read(self) -> Iterator[Record]:
        partitions = {partition: segment_sizes(partition) for partition in partitions_of(self._spool)}
        self._offsets = {
            (partition, number): offset
            for (partition, number), offset in self._offsets.items()
            if number in partitions.get(partition, ())
        }
        streams = (self._partition(partition, sizes) for partition, sizes in partitions.items())
        return heapq.merge(*streams, key=lambda record: record.time)

    def _partition(self, partition: Path, sizes: dict[int, int]) -> Iterator[Record]:
        for number, size in sizes.items():
            offset = self._offsets.get((partition, number), 0)
            for data in _batches(partition, SpoolPosition(number, offset), size) if offset < size else ():
                offset = self._offsets[partition, number] = offset + len(data)
                records, damaged = journal.records(data)
                self.damaged += damaged
                yield from records


@dataclass
class SpoolBacklog:
    """The amount that waits for delivery, and the time of its oldest record."""

    records: int = 0
    size: int = 0  # bytes of the spool, drafts included
    oldest: float | None = None


def backlog(spool: Path, repository: str | None) -> SpoolBacklog:
    """What a repository has not confirmed, over all partitions; with None, all that the spool holds."""
    total = SpoolBacklog()
    for partition in partitions_of(spool):
        cursor = read_cursors(partition).get(repository or "", SpoolPosition(0, 0))
        for number, size in segment_sizes(partition).items():
            if number < cursor.segment:
                continue
            start = cursor if number == cursor.segment else SpoolPosition(number, 0)
            for data in _batches(partition, start, size):
                times = [record.time for record in journal.records(data)[0]]
                if times:
                    total.records += len(times)
                    total.size += len(data)
                    total.oldest = min(times if total.oldest is None else [*times, total.oldest])
    return total


def spool_size(spool: Path) -> int:
    return sum(sum(segment_sizes(partition).values()) for partition in partitions_of(spool))
