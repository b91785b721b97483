"""A series of distinct 530 kB instances, each made when it is needed."""

from io import BytesIO

import pydicom

from tests.benchmarks.bodies import slice_file

_FIRST = 1000  # every UID is as long as the first one
_KINDS = 7  # of pixel data


def uid_of(number):
    return f"2.999.5.{_FIRST + number}"


def number_of(uid):
    return int(uid.rpartition(".")[2]) - _FIRST


class Series:
    def __init__(self, size):
        files = [slice_file(kind) for kind in range(_KINDS)]
        header = pydicom.dcmread(BytesIO(files[0]))
        self.study, self.uid = header.StudyInstanceUID, header.SeriesInstanceUID
        self.path = f"{self.study}/series/{self.uid}"
        self.count = int(size / len(files[0])) + 1
        self.bytes = self.count * len(files[0])
        assert len(uid_of(self.count)) == len(uid_of(0))
        cut = files[0].index(b"\xe0\x7f\x10\x00OW")
        self._header, self._pixels = files[0][:cut], [file[cut:] for file in files]

    def header(self, number):
        """All before the pixel data."""
        return self._header.replace(uid_of(0).encode(), uid_of(number).encode())

    def instance(self, number):
        return self.header(number) + self._pixels[number % _KINDS]
