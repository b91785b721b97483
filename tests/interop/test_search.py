"""dicomweb-client searches pydicom's files in a folder source and in Orthanc, and gets the same results."""

import contextlib
import http.client
import json
import logging
import re
import string
import warnings
from collections import Counter
from urllib.parse import quote

from requests import HTTPError
from requests.adapters import HTTPAdapter, Retry
from twisted.trial.unittest import SynchronousTestCase

from tests.interop.readings import Reader
from tests.interop.samples import samples
from tests.interop.search_differences import KNOWN, Difference, Question
from tests.support.peers import Orthanc
from tests.support.processes import Site
from tests.support.shared import ROOT

UID_TAGS = {"studies": "0020000D", "series": "0020000E", "instances": "00080018"}
KEYS = {
    "studies": "PatientID PatientName PatientSex PatientBirthDate AccessionNumber StudyID StudyDate StudyTime"
    " StudyDescription ReferringPhysicianName StudyInstanceUID",
    "series": "Modality SeriesNumber SeriesDescription BodyPartExamined SeriesDate"
    " SeriesInstanceUID PatientID",
    "instances": "InstanceNumber SOPInstanceUID SOPClassUID",
}
FIELDS = {
    "studies": ["StudyDescription", "PatientAge", "PatientWeight"],
    "series": ["SeriesDate", "BodyPartExamined", "ProtocolName"],
    "instances": ["ContentDate", "ImageType", "CompletionFlag"],
}
CHOSEN = (
    ("studies", {"ModalitiesInStudy": "CT"}),
    ("studies", {"ModalitiesInStudy": "MR,US"}),
    ("studies", {"PatientID": "nobody"}),
    ("studies", {"PatientID": "*"}),
    ("studies", {"00100020": "*1", "00080020": "20040101-"}),
    ("studies", {"PatientName": "doe^*", "ModalitiesInStudy": "CR"}),
    ("studies", {"StudyDate": "20030101-20041231", "StudyTime": "1000-2000"}),
    ("studies", {"OtherPatientIDsSequence.PatientID": "ABCD1234"}),
    ("studies", {"StudyDescription": "XR C Spine*"}),
    ("studies", {"KVP": "120"}),
    ("studies", {"Modality": "CT"}),
    ("series", {"Modality": "CT", "StudyDate": "-20011231"}),
    ("instances", {"CompletionFlag": "COMPLETE"}),
    ("instances", {"Rows": "64", "Modality": "MR"}),
)


def spellings(keyword, value):
    yield value
    if keyword.endswith(("Date", "Time")):
        yield from (f"{value}-", f"-{value}")
    elif keyword.endswith("Name"):
        yield from (f"{value[:3].swapcase()}*", f"*{value[2:5]}*")
    elif not keyword.endswith(("UID", "Number")):
        yield from (f"{value[:2]}*", f"?{value[1:]}", value.swapcase())


def questions(collection):
    """The level, the UIDs of the path, and the keys."""
    yield from ((level, (), {}) for level in KEYS)
    yield from ((level, (), keys) for level, keys in CHOSEN)
    yield "studies", (), {"StudyInstanceUID": ",".join(sample.uids[0] for sample in collection[::20])}
    for study in sorted({sample.uids[:1] for sample in collection}):
        yield from ((level, study, {}) for level in ("series", "instances"))
    yield from (("instances", series, {}) for series in sorted({sample.uids[:2] for sample in collection}))
    for level, keywords in KEYS.items():
        for keyword in keywords.split():
            values = sorted(
                {str(sample.dataset.get(keyword) or "").strip("^") for sample in collection} - {""}
            )
            for value in values[:: 1 + len(values) // 6]:
                yield from (
                    (level, (), {keyword: each.replace(" ", "?")}) for each in spellings(keyword, value)
                )


def search(client, level, uids, keys, **options):
    """The results by UID, or the status."""
    try:
        found = getattr(client, f"search_for_{level}")(*uids, search_filters=keys, **options)
    except HTTPError as error:
        return error.response.status_code
    return by_uid(level, found)


def search_unencoded(orthanc, level, keys):
    """Orthanc does not decode a query, so a "*" that dicomweb-client has encoded is no wildcard to it."""
    query = "&".join(f"{name}={quote(value, safe=string.punctuation)}" for name, value in keys.items())
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", orthanc.port, timeout=60)) as connection:
        connection.request("GET", f"/dicom-web/{level}?{query}")
        reply = connection.getresponse()
        return by_uid(level, json.load(reply)) if reply.status == 200 else reply.status


def by_uid(level, results):
    return {result[UID_TAGS[level]]["Value"][0]: result for result in results}


def differences(question, ours, theirs, files):
    if isinstance(ours, int) or isinstance(theirs, int):
        yield from [Difference(question, [], "status", ours, theirs)] * (ours != theirs)
        return
    for uid in ours.keys() | theirs.keys():
        if uid not in ours or uid not in theirs:
            yield Difference(question, files[uid], "match", uid in ours, uid in theirs)
        elif not question.keys:
            for tag in (ours[uid].keys() & theirs[uid].keys()) - {"00081190"}:
                values = [each[uid][tag].get("Value", []) for each in (ours, theirs)]
                yield from [Difference(question, files[uid], tag, *values)] * (values[0] != values[1])
            for tag in theirs[uid].keys() - ours[uid].keys():
                if values := theirs[uid][tag].get("Value"):
                    yield Difference(question, files[uid], tag, None, values)


class Searches(SynchronousTestCase):
    def test_they_agree_with_orthanc(self):
        warnings.simplefilter("ignore")  # many samples are odd on purpose
        self.patch(logging.getLogger("dicomweb_client.web"), "disabled", True)  # it prints each Warning
        site = Site()
        self.addCleanup(site.close)
        orthanc, session = site.run(Orthanc(site)), site.session()
        session.mount("https://", HTTPAdapter(max_retries=Retry(2)))  # its keep-alive is only a second
        (images := site.folder / "images").mkdir()
        # Which files each of the two will take is test_source's subject.
        collection = [s for s in samples() if s.content[128:132] == b"DICM" and orthanc.store(s.content)]
        files = {}
        for sample in collection:
            (images / sample.name).write_bytes(sample.content)
            for uid in sample.uids:
                files.setdefault(uid, []).append(sample)
        source = site.gateway("2.999.1", dicomweb={}, sources={"2.999.1.1": {"folder": str(images)}})
        clients = Reader(source.base("dicomweb"), site.session()).client, Reader(orthanc.url, session).client

        found, agreed = [], Counter()
        for level, uids, keys in questions(collection):
            fields = None if keys else FIELDS[level]
            ours = search(clients[0], level, uids, keys, fields=fields)
            if all(quote(value) == value for value in keys.values()):
                theirs = search(clients[1], level, uids, keys, fields=fields)
            else:
                theirs = search_unencoded(orthanc, level, keys)
            new = list(differences(Question(level, uids, keys), ours, theirs, files))
            found += new
            agreed[level] += bool(keys and ours) and not new
        unexplained = {str(d) for d in found if not any(known.explains(d) for known in KNOWN)}
        if unexplained:
            self.fail("\n".join(["ours, and then Orthanc's:", *sorted(unexplained)]))
        self.assertEqual([known.title for known in KNOWN if not any(map(known.explains, found))], [])
        for level, least in {"studies": 100, "series": 80, "instances": 10}.items():
            self.assertGreater(agreed[level], least, level)

        for level in KEYS:
            paged = getattr(clients[0], f"search_for_{level}")(limit=7, get_remaining=True)
            self.assertEqual(paged, list(search(clients[0], level, (), {}).values()))
        self.assertEqual(source.stop(), 0)
        self.assertNotRegex(source.log, "Traceback|Warning")


class Documentation(SynchronousTestCase):
    def test_it_lists_the_known_differences(self):
        page = (ROOT / "docs/development/orthanc-differences.md").read_text().partition("## Searches")[2]
        self.assertEqual(
            set(re.findall(r"(?m)^\| ([^|]+) \|", page)) - {"Difference"}, {k.title for k in KNOWN}
        )
