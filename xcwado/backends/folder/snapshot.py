"""Sequences of stored instances whose memory does not grow with their length. Blocking.

A list of a large study would cost each transfer over a kilobyte for each instance. Asking the index page by
page would let a scan change the study under the reply. So a long list goes to a temporary file that has no
name.
"""

import marshal
import os
import tempfile
import weakref
from array import array
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, overload

from xcwado.backends.folder.stored import StoredInstance

Record = tuple[Any, ...]  # of numbers, text and bytes

PAGE = 128  # records in memory at a time


class _LazyInstances(Sequence[StoredInstance]):
    """A sequence whose members are made when they are asked for."""

    def _at(self, position: int) -> StoredInstance:
        raise NotImplementedError

    @overload
    def __getitem__(self, key: int) -> StoredInstance: ...

    @overload
    def __getitem__(self, key: slice) -> list[StoredInstance]: ...

    def __getitem__(self, key: int | slice) -> StoredInstance | list[StoredInstance]:
        chosen = range(len(self))[key]
        return self._at(chosen) if isinstance(chosen, int) else list(map(self._at, chosen))


class InstanceSnapshot(_LazyInstances):
    """The instances of one reply, fixed when it begins and kept as records, one page of them in memory.

    Only one thread may use it at a time. Making or reading it may raise OSError.
    """

    def __init__(
        self, records: Iterable[Record], make: Callable[[Record], StoredInstance], folder: Path
    ) -> None:
        """`folder` is where the temporary file goes. It must be private, since the records name patients."""
        self._make = make
        self._ends = array("Q", [0])  # of the pages in the file
        records = iter(records)
        self._page, self._page_number = list(islice(records, PAGE)), 0
        self._count = len(self._page)
        if page := list(islice(records, PAGE)):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - it lasts as long as this does
            weakref.finalize(self, self._file.close)
            self._write(self._page)
            while page:
                self._write(page)
                self._count += len(page)
                page = list(islice(records, PAGE))
            self._file.flush()

    def _write(self, page: list[Record]) -> None:
        self._ends.append(self._ends[-1] + self._file.write(marshal.dumps(page)))

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[StoredInstance]:
        for number in range(-(-self._count // PAGE)):
            yield from map(self._make, self._load_page(number))

    def _at(self, position: int) -> StoredInstance:
        number, within = divmod(position, PAGE)
        return self._make(self._load_page(number)[within])

    def _load_page(self, number: int) -> list[Record]:
        if number != self._page_number:
            start, end = self._ends[number : number + 2]
            self._page = marshal.loads(os.pread(self._file.fileno(), end - start, start))
            self._page_number = number
        return self._page


class InstanceSubset(_LazyInstances):
    """A view of those instances that pass a test. The constructor tests each one once, in order."""

    def __init__(self, instances: Sequence[StoredInstance], test: Callable[[StoredInstance], object]) -> None:
        self._instances = instances
        # For each run of instances that pass: where it starts in this sequence, and in `instances`.
        self._starts, self._origins = array("I"), array("I")
        self._count, following = 0, None
        for position, instance in enumerate(instances):
            if test(instance):
                if position != following:
                    self._starts.append(self._count)
                    self._origins.append(position)
                self._count, following = self._count + 1, position + 1

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[StoredInstance]:
        whole = self._count == len(self._instances)
        return iter(self._instances) if whole else map(self._at, range(self._count))

    def _at(self, position: int) -> StoredInstance:
        run = bisect_right(self._starts, position) - 1
        return self._instances[self._origins[run] + position - self._starts[run]]
