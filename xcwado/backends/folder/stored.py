"""An instance as a folder holds it."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from xcwado.backends.base import NOT_FOUND
from xcwado.dicom.dataset.part10 import file_start
from xcwado.dicom.header import Header, Patient
from xcwado.manifests.model import Listing
from xcwado.refusal import Refusal


class FileVersion(NamedTuple):
    """Changes when the file does."""

    size: int
    modified: int

    @classmethod
    def of(cls, status: os.stat_result) -> "FileVersion":
        return cls(status.st_size, status.st_mtime_ns)


class StoredInstance(NamedTuple):
    path: str | Path  # text where there are many, since a Path is slow to make and interns every name
    version: FileVersion
    study: str
    series: str
    uid: str
    sop_class: str
    transfer_syntax: str
    patient: Patient | None
    start: int | None = None  # where the data set begins, if a preamble and file meta must be made for it
    window: Callable[[], BinaryIO] | None = None  # opens one that is staged, and so has no path

    @property
    def made_start(self) -> bytes:
        """What takes the place of the file's bytes before `start`."""
        uids = self.sop_class, self.uid, self.transfer_syntax
        return file_start(*(uid.encode("latin-1", "replace") for uid in uids))

    @property
    def length(self) -> int:
        """As a PS3.10 file."""
        return self.version.size + (0 if self.start is None else len(self.made_start) - self.start)

    @classmethod
    def staged(cls, header: Header, window: Callable[[], BinaryIO]) -> "StoredInstance":
        facts = header.study, header.series, header.sop_instance, header.sop_class, header.transfer_syntax
        return cls(Path(), FileVersion(0, 0), *facts, header.patient, window=window)


class FoundInstances(NamedTuple):
    """What a reply is made from."""

    # By series, and in each by Instance Number. A folder's may be a Snapshot: read it only in a thread, and
    # keep a Subset of it, never a list.
    instances: Sequence[StoredInstance]
    warning: str = ""  # why they may not be all, in words for the caller

    def among(self, listing: Listing | None) -> "FoundInstances":
        """Those that `listing` has, if there is one. Raises a 404 if none is left."""
        instances = [i for i in self.instances if listing is None or i.uid in listing.get(i.series, ())]
        if not instances:
            raise Refusal(404, NOT_FOUND)
        return self._replace(instances=instances)
