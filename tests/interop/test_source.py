"""dicomweb-client reads every resource of pydicom's files from a folder source, as it does from Orthanc."""

import re
import warnings
from collections import Counter, defaultdict

from requests.adapters import HTTPAdapter, Retry
from twisted.trial.unittest import SynchronousTestCase

from tests.interop.differences import KNOWN, Difference
from tests.interop.readings import Reader
from tests.interop.samples import samples
from tests.support.peers import Orthanc
from tests.support.processes import Site
from tests.support.shared import ROOT

NEAR, FAR, LOCATION = "2.999.1", "2.999.2", "2.999.2.1"
EVERYTHING = {"resources": ["instances", "rendered", "thumbnail", "metadata", "frames", "bulkdata"]}
FOR_THE_GATEWAYS = ("CT_small.dcm", "examples_ybr_color.dcm", "rtdose.dcm", "waveform_ecg.dcm", "chrH31.dcm")


def questions(collection):
    """A Reader's method, its arguments, and the names of the files that it covers."""
    groups = defaultdict(list)
    for sample in collection:
        uids, files = sample.uids, [sample.name]
        groups[uids[:1]] += files
        groups[uids[:2]] += files
        for resource in ("stored", "decoded", "metadata", "rendered"):
            yield resource, (uids,), files
        if "PixelData" in sample.dataset:
            numbers = sorted({1, sample.frames}, reverse=True)
            for resource in ("frames", "stored_frames", "rendered_frame", "adjusted"):
                yield resource, (uids, numbers), files
        if sample.name == "CT_small.dcm":
            for resource in ("client_window", "exact", "sigmoid", "viewport"):
                yield resource, (uids,), files
        if sample.name in FOR_THE_GATEWAYS[:3]:
            yield from (("thumbnail", (uids[:depth],), files) for depth in (1, 2, 3))
    for uids, files in groups.items():
        for resource in ("instances", "listed", "pictures" if uids[1:] else "study_pictures"):
            yield resource, (uids,), files


def differences(resource, files, ours, theirs):
    keys = ours.keys() | theirs.keys() if ours["status"] == theirs["status"] else {"status"}
    found = (Difference(resource, files, str(key), ours.get(key), theirs.get(key)) for key in keys)
    return [difference for difference in found if difference.ours != difference.theirs]


class FolderSource(SynchronousTestCase):
    def setUp(self):
        site = self.site = Site()
        self.addCleanup(site.close)
        warnings.simplefilter("ignore")  # many samples are odd on purpose; trial undoes it after each method
        self.samples, images = samples(), site.folder / "images"
        images.mkdir()
        for sample in self.samples:
            (images / sample.name).write_bytes(sample.content)
        sources = {LOCATION: {"folder": str(images)}}
        self.source = site.gateway(FAR, dicomweb={}, responding=EVERYTHING, sources=sources)
        self.plain = Reader(self.source.base("dicomweb"), site.session())

    def assertLinksLeadBack(self, reader):
        self.assertTrue(reader.links)
        self.assertEqual(
            [link for link in reader.links if not link.startswith(f"{reader.base}/studies/")], []
        )

    def test_it_agrees_with_orthanc(self):
        warnings.simplefilter("ignore")
        orthanc, session = self.site.run(Orthanc(self.site)), self.site.session()
        session.mount("https://", HTTPAdapter(max_retries=Retry(2)))  # its keep-alive is only a second
        self.assertGreater(sum(orthanc.store(sample.content) for sample in self.samples), 100)
        archive, found, agreed = Reader(orthanc.url, session), [], Counter()
        for resource, arguments, files in questions(self.samples):
            ours, theirs = self.plain.read(resource, *arguments), archive.read(resource, *arguments)
            found += differences(resource, files, ours, theirs)
            agreed[resource] += ours["status"] == 200 and ours == theirs

        unexplained = [str(d) for d in found if not any(known.explains(d) for known in KNOWN)]
        if unexplained:
            self.fail("\n".join(["ours, and then Orthanc's:", *unexplained]))
        self.assertEqual([known.title for known in KNOWN if not any(map(known.explains, found))], [])
        for resource in ("instances", "listed", "stored", "decoded", "frames", "stored_frames", "adjusted"):
            self.assertGreater(agreed[resource], 70, resource)
        self.assertLinksLeadBack(self.plain)
        self.assertEqual(self.source.stop(), 0)
        self.assertNotRegex(self.source.log, "Traceback|Warning")

    def test_it_is_the_same_through_two_gateways(self):
        warnings.simplefilter("ignore")
        near = self.site.gateway(NEAR, initiating=EVERYTHING, communities={FAR: {"url": self.source.base()}})
        remote = Reader(near.url("initiating", FAR, LOCATION), self.site.session())
        for resource, arguments, files in questions(s for s in self.samples if s.name in FOR_THE_GATEWAYS):
            direct, relayed = self.plain.read(resource, *arguments), remote.read(resource, *arguments)
            self.assertEqual([str(d) for d in differences(resource, files, direct, relayed)], [])
            no_image = files == ["waveform_ecg.dcm"] and resource in (
                "rendered",
                "pictures",
                "study_pictures",
            )
            self.assertEqual(relayed["status"], 406 if no_image else 200, (resource, files))
        self.assertLinksLeadBack(remote)


class Documentation(SynchronousTestCase):
    def test_it_lists_the_known_differences(self):
        page = (ROOT / "docs/development/orthanc-differences.md").read_text()
        self.assertEqual(set(re.findall(r"(?m)^\| \*\*(.+?)\*\*", page)), {known.title for known in KNOWN})
