"""pydicom's bundled files, as one collection that an archive can hold."""

from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import pydicom

DATA = Path(pydicom.__file__).with_name("data")
_UIDS = ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID")


class Sample(NamedTuple):
    name: str
    content: bytes
    dataset: pydicom.Dataset

    @property
    def uids(self):
        return tuple(str(self.dataset.get(keyword) or "") for keyword in _UIDS)

    @property
    def frames(self):
        text = str(self.dataset.get("NumberOfFrames"))
        return int(text) if text.isdigit() else 1


def _sample(name, content):
    return Sample(name, content, pydicom.dcmread(BytesIO(content), force=True))


def samples():
    """Those with all three UIDs. Many are one instance in several encodings, so each repeat gets new UIDs."""
    paths = [*DATA.glob("*_files/*.dcm"), *DATA.glob("test_files/dicomdirtests/[0-9]*/*/*")]
    found = {}
    for number, path in enumerate(sorted(paths), 100):
        sample = _sample(path.name, path.read_bytes())
        if not all(sample.uids):
            continue
        if sample.uids[2] in found:
            content, root = sample.content, b"2.999.%d" % number
            for uid in map(str.encode, sample.uids):  # of the same length, so that no other byte changes
                content = content.replace(uid, root + uid[len(root) :])
            sample = _sample(path.name, content)
        assert sample.uids[2] not in found, path.name
        found[sample.uids[2]] = sample
    return list(found.values())
