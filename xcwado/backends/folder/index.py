"""Which file holds which instance. Blocking: for a thread."""

import os
import stat
from collections.abc import Iterator
from pathlib import Path

from xcwado.backends.folder.stored import Instance, Version
from xcwado.config.settings import Limits
from xcwado.dicomweb.header import SERIES, Header, HeaderReader
from xcwado.dicomweb.uri import Resource


class Index:
    """One look at a folder. It is not changed afterwards, so any thread may read it."""

    def __init__(self, folder: Path, limits: Limits, earlier: "Index | None" = None) -> None:
        """Reads only the files that `earlier` has not seen as they are now. Raises OSError."""
        seen = earlier._files if earlier else {}
        self._files: dict[Path, tuple[Version, Instance | None]] = {}
        self._studies: dict[str, dict[str, Instance]] = {}
        self.unreadable = 0  # files and folders that may hold instances
        for path, version in self._walk(folder):
            known = seen.get(path)
            try:
                instance = known[1] if known and known[0] == version else _identify(path, version, limits)
            except OSError as error:
                self._passed_over(error)
                continue
            self._files[path] = version, instance
            if instance is not None:
                self._studies.setdefault(instance.study, {}).setdefault(instance.uid, instance)
        self.instances = sum(map(len, self._studies.values()))
        self.skipped = len(self._files) - self.instances

    def _passed_over(self, error: OSError) -> None:
        self.unreadable += not isinstance(error, FileNotFoundError)

    def _walk(self, folder: Path) -> Iterator[tuple[Path, Version]]:
        os.scandir(folder).close()  # a folder that has gone is a failure, not an empty source
        for parent, folders, names in os.walk(folder, onerror=self._passed_over):
            folders.sort()
            for name in sorted(names):
                path = Path(parent, name)
                try:
                    status = path.stat()
                except OSError as error:
                    self._passed_over(error)
                    continue
                if stat.S_ISREG(status.st_mode):
                    yield path, Version.of(status)

    def find(self, resource: Resource) -> list[Instance]:
        study = self._studies.get(resource.study, {})
        if resource.instance:
            instance = study.get(resource.instance)
            return [instance] if instance and instance.series == resource.series else []
        return [instance for instance in study.values() if resource.series in ("", instance.series)]


def _identify(path: Path, version: Version, limits: Limits) -> Instance | None:
    reader = HeaderReader(max_bytes=limits.dicom_header_bytes, max_depth=limits.dicom_depth, through=SERIES)
    header: Header | None = None
    with path.open("rb") as file:
        data = file.read(16384)
        if data[128:132] != b"DICM":  # application/dicom means a PS3.10 file
            return None
        while data and (header := reader.feed(data)) is None:
            data = file.read(65536)
    header = header or reader.finish()
    uids = header.study, header.series, header.sop_instance, header.sop_class, header.transfer_syntax
    return Instance(path, version, *uids, header.patient) if all(uids) else None
