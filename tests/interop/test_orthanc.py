"""dicomweb-client, through three gateways, to a real Orthanc; audited to a real rsyslog."""

import warnings
from collections import Counter, defaultdict
from email.message import Message
from io import BytesIO
from pathlib import Path

import pydicom
from dicomweb_client import DICOMwebClient
from PIL import Image
from pydicom.misc import is_dicom
from requests import HTTPError
from twisted.trial.unittest import SynchronousTestCase

from tests.support.dicom import split
from tests.support.peers import Orthanc, Rsyslog
from tests.support.processes import Site, listening_sockets

DATA = Path(pydicom.__file__).with_name("data")
NEAR, MIDDLE, FAR, LOCATION = "2.999.1", "2.999.2", "2.999.3", "2.999.3.1"
AS_STORED = (("application/dicom", "*"),)
ACCESSED, TRANSFERRED = "110103", "110104"
# Who records what, of whose request.
HOPS = [
    (NEAR, ACCESSED, "viewer.test"),
    (NEAR, TRANSFERRED, "viewer.test"),
    (MIDDLE, ACCESSED, f"gateway-{NEAR}"),
    (MIDDLE, TRANSFERRED, f"gateway-{NEAR}"),
    (FAR, TRANSFERRED, f"gateway-{MIDDLE}"),
]


def payloads(reply):
    header = Message()
    header["Content-Type"] = reply.headers["Content-Type"]
    body = reply.content.removesuffix(b"\r\n") + b"\r\n"
    return sorted(payload for _, payload in split(body, header.get_param("boundary").encode()))


class AcrossThreeCommunities(SynchronousTestCase):
    def setUp(self):
        site = Site()
        self.addCleanup(site.close)
        site.enter_context(warnings.catch_warnings(action="ignore"))  # many samples are odd on purpose
        self.orthanc, self.rsyslog = site.run(Orthanc(site)), site.run(Rsyslog(site))
        audit = {"repositories": self.rsyslog.url}
        far = site.gateway(FAR, responding={}, sources={LOCATION: {"url": self.orthanc.url}}, audit=audit)
        middle = site.gateway(
            MIDDLE, responding={"federate": FAR}, communities={FAR: {"url": far.base()}}, audit=audit
        )
        near = site.gateway(NEAR, initiating={}, communities={FAR: {"url": middle.base()}}, audit=audit)
        self.gateways = near, middle, far
        for process in (*self.gateways, self.rsyslog, self.orthanc.front):
            self.assertEqual({host for host, _ in listening_sockets(process.pid)}, {"127.0.0.1"})
        self.session = site.session()
        self.session.hooks["response"].append(lambda reply, **_: setattr(self, "reply", reply))
        self.client = DICOMwebClient(near.url("initiating", FAR, LOCATION), session=self.session)
        self.client.set_http_retry_params(retry=False)

    def store(self, paths):
        """The headers of the files that Orthanc took, by study."""
        studies = defaultdict(list)
        for path in sorted(paths):
            # Orthanc would take a file with no preamble and send it as it is, which the client cannot read.
            if path.is_file() and is_dicom(path) and self.orthanc.store(path.read_bytes()):
                header = pydicom.dcmread(path, stop_before_pixels=True)
                studies[header.StudyInstanceUID].append(header)
        return studies

    def direct(self):
        """Orthanc's own reply to the client's last request."""
        request = self.reply.request
        resource = request.url[request.url.index("/studies/") :]
        reply = self.orthanc.request(
            "GET", f"/dicom-web{resource}", headers={"Accept": request.headers["Accept"]}
        )
        self.assertEqual(reply.status_code, self.reply.status_code)
        return reply

    def assertAsOrthancSends(self, datasets, headers):
        self.assertEqual(
            sorted(d.SOPInstanceUID for d in datasets), sorted(h.SOPInstanceUID for h in headers)
        )
        self.assertTrue(payloads(self.reply) == payloads(self.direct()), self.reply.url)
        return self.reply.headers["X-Request-Id"]

    def trail(self):
        """Stops the gateways. Every record is valid, and those of retrievals are returned by request id."""
        for gateway in self.gateways:
            self.assertEqual(gateway.stop(), 0)
            self.assertNotIn("Traceback", gateway.log)
        requests = defaultdict(list)
        for message in self.rsyslog.messages():
            if message.validate().event != "110100":
                requests[message.details["RequestID"]].append(message)
        return requests

    def assertAudited(self, messages, headers, counts=None):
        self.assertEqual(
            sorted((m.site, m.event, m.requester) for m in messages),
            [(f"urn:oid:{site}", event, f"CN={requester}") for site, event, requester in HOPS],
        )
        header = headers[0]
        for message in messages:
            self.assertEqual((message.outcome, message.study), (0, header.StudyInstanceUID))
            self.assertEqual(message.patient, header.get("PatientID") or "<unknown>")
            if name := str(header.get("PatientName") or "").rstrip("^"):
                self.assertEqual(message.patient_name.rstrip("^"), name)
            self.assertEqual(message.counts, counts or Counter(h.SOPClassUID for h in headers))
            self.assertEqual(message.details["ihe:homeCommunityID"], f"urn:oid:{FAR}")
            self.assertEqual(message.details["RequestingCommunityID"], f"urn:oid:{NEAR}")

    def test_every_sample_study(self):
        images = (
            p for p in DATA.glob("test_files/dicomdirtests/*/**/*") if p.name not in ("DICOMDIR", "README")
        )
        # Orthanc files these under a second patient, and then cannot find their study.
        misfiled = set(DATA.glob("test_files/rtdose_rle*.dcm"))
        studies = self.store({*DATA.glob("*_files/*.dcm"), *images} - misfiled)
        self.assertGreater(len(studies), 30)
        asked = {}
        for study, headers in studies.items():
            datasets = self.client.retrieve_study(study, media_types=AS_STORED)
            asked[self.assertAsOrthancSends(datasets, headers)] = headers
        trail = self.trail()
        self.assertEqual(trail.keys(), asked.keys())
        for request_id, headers in asked.items():
            self.assertAudited(trail[request_id], headers)

    def test_series_instance_rendered_and_absent(self):
        ((study, headers),) = self.store(DATA.glob("test_files/dicomdirtests/98892001/*/*")).items()
        one = headers[-1]
        series, uids = one.SeriesInstanceUID, (study, one.SeriesInstanceUID, one.SOPInstanceUID)
        in_series = [header for header in headers if header.SeriesInstanceUID == series]
        self.assertTrue(1 < len(in_series) < len(headers))

        of_series = self.assertAsOrthancSends(self.client.retrieve_series(study, series), in_series)
        of_instance = self.assertAsOrthancSends([self.client.retrieve_instance(*uids)], [one])
        picture = self.client.retrieve_instance_rendered(*uids, media_types=("image/png",))
        self.assertEqual(picture, self.direct().content)
        self.assertEqual(Image.open(BytesIO(picture)).size, (one.Columns, one.Rows))
        of_picture = self.reply.headers["X-Request-Id"]
        absent = self.assertRaises(HTTPError, self.client.retrieve_study, "1.2.3").response
        self.assertEqual(absent.status_code, 404)
        self.assertNotIn(str(self.orthanc.front.port), absent.text)

        trail = self.trail()
        self.assertAudited(trail[of_series], in_series)
        self.assertAudited(trail[of_instance], [one])
        self.assertAudited(trail[of_picture], [one])
        refusals = trail[absent.headers["X-Request-Id"]]
        self.assertEqual([(m.outcome > 0, m.counts) for m in refusals], [(True, {})] * len(HOPS))
