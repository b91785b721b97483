"""An instance as a folder holds it."""

import os
from pathlib import Path
from typing import NamedTuple

from xcwado.dicomweb.header import Patient


class Version(NamedTuple):
    """Changes when the file does."""

    size: int
    modified: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Version":
        return cls(status.st_size, status.st_mtime_ns)


class Instance(NamedTuple):
    path: Path
    version: Version
    study: str
    series: str
    uid: str
    sop_class: str
    transfer_syntax: str
    patient: Patient | None


class Found(NamedTuple):
    instances: list[Instance]  # by series, and in each by Instance Number
    warning: str = ""  # why they may not be all, in words for the caller
