"""The demo's communities, and the studies that each holds."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pydicom

from xcwado.cli.common import CommandError
from xcwado.consumer.plan import InstanceKey

VIEWER = "viewer.test"
REPOSITORY = "audit.test"


@dataclass(frozen=True)
class Community:
    """One community of the demo, which has one gateway and one folder of images."""

    name: str
    oid: str
    purpose: str
    samples: tuple[str, ...]  # for each study, a pattern for its files in pydicom's data folder
    withholds: bool = False  # leaves each study's last instance out of its manifest

    @property
    def stem(self) -> str:
        """The name of its files and folders."""
        return self.name.lower()

    @property
    def host(self) -> str:
        """The name in its gateway's certificate."""
        return f"{self.stem}.test"

    @property
    def location(self) -> str:
        """The Retrieve Location UID of its folder."""
        return f"{self.oid}.1"


# Each community connects only to the next, so the last is reached by federation.
CHAIN = (
    Community("Alder", "2.999.1", "initiating gateway; the viewer's own", ("test_files/CT_small.dcm",)),
    Community(
        "Birch",
        "2.999.2",
        "responding gateway; federates Cedar",
        ("test_files/dicomdirtests/77654033/CT2/*",),
        withholds=True,
    ),
    Community(
        "Cedar",
        "2.999.3",
        "responding gateway; admits only Birch",
        ("test_files/dicomdirtests/98892001/*/*", "charset_files/chrGerm.dcm", "test_files/waveform_ecg.dcm"),
    ),
)
HOME = CHAIN[0]


class Sample(NamedTuple):
    """One of pydicom's sample files, with its UIDs."""

    file: Path
    key: InstanceKey


@dataclass(frozen=True)
class DemoStudy:
    """A study that a community holds: the instances in its manifest, and perhaps one that is not."""

    community: Community
    uid: str
    patient_id: str
    patient_name: str
    published: tuple[Sample, ...]
    unpublished: Sample | None = None

    @property
    def samples(self) -> tuple[Sample, ...]:
        return (*self.published, self.unpublished) if self.unpublished else self.published

    @property
    def requests(self) -> int:
        """How many requests the viewer makes: one for each series, and one for the unpublished instance."""
        return len({sample.key.series for sample in self.published}) + bool(self.unpublished)

    @property
    def route(self) -> tuple[Community, ...]:
        """The communities that a request passes through, from the viewer's own to the holder."""
        return CHAIN[: CHAIN.index(self.community) + 1]

    def url(self, base: str) -> str:
        held = self.community
        return f"{base}/homeCommunityId/{held.oid}/RetrieveLocationUID/{held.location}/studies/{self.uid}"


def find_studies() -> list[DemoStudy]:
    """Read every community's studies from pydicom's sample files. Blocking."""
    return [_study(community, pattern) for community in CHAIN for pattern in community.samples]


def _study(community: Community, pattern: str) -> DemoStudy:
    # pydicom's own look-up function is avoided, because it downloads a file that it does not find.
    data = Path(pydicom.__file__).with_name("data")
    files = tuple(sorted(data.glob(pattern)))
    if not files:
        raise CommandError(f"this installation of pydicom lacks its sample files {data / pattern}")
    samples = []
    for file in files:
        header = pydicom.dcmread(file, stop_before_pixels=True)
        uids = header.StudyInstanceUID, header.SeriesInstanceUID, header.SOPInstanceUID
        samples.append(Sample(file, InstanceKey(*map(str, uids))))
    unpublished = samples.pop() if community.withholds else None
    patient = header.PatientID, str(header.PatientName)
    return DemoStudy(community, samples[0].key.study, *patient, tuple(samples), unpublished)
