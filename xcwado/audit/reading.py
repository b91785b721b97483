"""Looking into a spool that a gateway may be using. Blocking. Nothing here writes, or takes a lock."""

import heapq
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from xcwado.audit import journal
from xcwado.audit.events import Record
from xcwado.audit.lane import Position, check_format, lane_folders, read_cursors, segment_path, segment_sizes

_BATCH_BYTES = 128 * 1024


def lanes_of(spool: Path) -> list[Path]:
    """As `lane_folders`, but what cannot be read raises OSError, rather than passing for empty."""
    os.scandir(spool).close()
    lanes = []
    for lane in lane_folders(spool):
        try:
            os.scandir(lane).close()
        except FileNotFoundError:  # adopted just now
            continue
        lanes.append(lane)
    return lanes


def _batches(lane: Path, start: Position, end: int) -> Iterator[bytes]:
    """Whole lines of one segment. One that has been delivered and deleted has none. Raises UnknownFormat."""
    try:
        check_format(lane, [start.segment])
        file = segment_path(lane, start.segment).open("rb")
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
    """Each `read` gives the final records that are new since the last, from all lanes, in order of time."""

    def __init__(self, spool: Path) -> None:
        self.damaged = 0
        self._spool = spool
        self._offsets: dict[tuple[Path, int], int] = {}

    def read(self) -> Iterator[Record]:
        lanes = {lane: segment_sizes(lane) for lane in lanes_of(self._spool)}
        self._offsets = {
            (lane, number): offset
            for (lane, number), offset in self._offsets.items()
            if number in lanes.get(lane, ())
        }
        streams = (self._lane(lane, sizes) for lane, sizes in lanes.items())
        return heapq.merge(*streams, key=lambda record: record.time)

    def _lane(self, lane: Path, sizes: dict[int, int]) -> Iterator[Record]:
        for number, size in sizes.items():
            offset = self._offsets.get((lane, number), 0)
            for data in _batches(lane, Position(number, offset), size) if offset < size else ():
                offset = self._offsets[lane, number] = offset + len(data)
                records, damaged = journal.records(data)
                self.damaged += damaged
                yield from records


@dataclass
class Backlog:
    records: int = 0
    size: int = 0  # bytes of the spool, drafts included
    oldest: float | None = None


def backlog(spool: Path, repository: str | None) -> Backlog:
    """What a repository has not confirmed, over all lanes; with None, all that the spool holds."""
    total = Backlog()
    for lane in lanes_of(spool):
        cursor = read_cursors(lane).get(repository or "", Position(0, 0))
        for number, size in segment_sizes(lane).items():
            if number < cursor.segment:
                continue
            start = cursor if number == cursor.segment else Position(number, 0)
            for data in _batches(lane, start, size):
                times = [record.time for record in journal.records(data)[0]]
                if times:
                    total.records += len(times)
                    total.size += len(data)
                    total.oldest = min(times if total.oldest is None else [*times, total.oldest])
    return total


def spool_size(spool: Path) -> int:
    return sum(sum(segment_sizes(lane).values()) for lane in lanes_of(spool))
