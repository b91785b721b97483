"""`find` and `retrieve` before Medplum as an MHD server and audit repository, and Orthanc as the archive.

medplum/server.cjs says which parts of that server are Medplum's. It knows FHIR R4, but no IHE profile.
"""

import base64
import json
from io import BytesIO
from pathlib import Path

import pydicom
import yaml
from twisted.trial.unittest import SynchronousTestCase

from tests.cli.support import xcwado
from tests.support.medplum import Medplum
from tests.support.mhd import Responder
from tests.support.peers import Orthanc
from tests.support.processes import Site
from tests.support.xds import DOMAIN, kos

HOME, LOCATION, NORTH, SOUTH = "2.999.1", "2.999.1.1", "2.999.81", "2.999.82"
CT = Path(pydicom.__file__).with_name("data") / "test_files/CT_small.dcm"
# Patient, accession number, its issuer, and what the study's reference says. 2.25.4 is not published.
STUDIES = {
    "2.25.1": ("X", "A1", NORTH, {"accession": "A1", "system": f"urn:oid:{NORTH}"}),
    "2.25.2": ("X", "A2", NORTH, {"study": "2.25.2"}),
    "2.25.3": ("X", "A3", NORTH, {}),
    "2.25.4": ("X", "A1", SOUTH, None),
    "2.25.5": ("Y", "A1", NORTH, {"study": "2.25.5"}),
}
PUBLISHED = ["2.25.1", "2.25.2", "2.25.3"]


def issuer(oid):
    item = pydicom.Dataset()
    item.UniversalEntityID, item.UniversalEntityIDType = oid, "ISO"
    return [item]


def image(study):
    data, number = pydicom.dcmread(CT), study[-1]
    data.PatientID, data.AccessionNumber, accession_issuer, _ = STUDIES[study]
    data.IssuerOfPatientIDQualifiersSequence = issuer(DOMAIN)
    data.IssuerOfAccessionNumberSequence = issuer(accession_issuer)
    data.PatientName, data.ReferringPhysicianName, data.StudyID = "Doe^Jane", f"Roe^{number}", f"S{number}"
    data.StudyDate, data.StudyTime, data.Modality = (
        f"2020010{number}",
        f"0{number}3015",
        "CT" if int(number) % 2 else "MR",
    )
    data.StudyInstanceUID, data.SeriesInstanceUID = study, f"{study}.1"
    data.SOPInstanceUID = data.file_meta.MediaStorageSOPInstanceUID = f"{study}.1.1"
    data.save_as(file := BytesIO())
    return file.getvalue()


def resources():
    """Each reference names its patient only by a literal reference, as those of a plain FHIR store do."""
    for patient in "XY":
        identifier = {"system": f"urn:oid:{DOMAIN}", "value": patient}
        yield {"resourceType": "Patient", "id": patient, "identifier": [identifier]}
    responder = Responder()
    for study, (patient, number, _, said) in STUDIES.items():
        if said is not None:
            document = kos(
                study, {f"{study}.1": (LOCATION, [f"{study}.1.1"])}, patient, AccessionNumber=number
            )
            reference = responder.add(patient, DOMAIN, document, home=HOME, **said)
            if not said:
                del reference["context"]
            yield reference | {"subject": {"reference": f"Patient/{patient}"}}
            data = base64.b64encode(document).decode()
            yield {
                "resourceType": "Binary",
                "id": reference["id"],
                "contentType": "application/dicom",
                "data": data,
            }


class MhdAndAudit(SynchronousTestCase):
    def test_all_with_one_server(self):
        """One test, since trial has no fixture for a class and the processes are slow to start."""
        site = self.site = self.enterContext(Site())
        self.medplum, self.orthanc = site.run(Medplum(site)), site.run(Orthanc(site))
        self.assertTrue(all(self.orthanc.store(image(study)) for study in STUDIES))
        for resource in resources():
            self.medplum.put(resource)
        audit = {"spool": "viewer-spool", "source_id": "viewer", "repositories": self.medplum.url}
        self.config, token = site.folder / "viewer.yaml", site.folder / "token"
        self.config.write_text(
            yaml.safe_dump({"community": HOME, "tls": site.tls("viewer.test"), "audit": audit})
        )
        token.write_text(self.medplum.token)
        self.mhd = "--mhd", self.medplum.url, f"--token-file=mhd={token}"

        self.finding()
        self.retrieving()
        self.matching_keys_in_orthanc()
        self.audit_events()

    def command(self, *arguments, patient="X", status=0):
        who = ("--patient", patient, "--issuer", DOMAIN) if patient else ()
        result = xcwado(*arguments, *who, "--config", self.config)
        self.assertEqual(result.returncode, status, result.stdout + result.stderr)
        return result

    def found(self, *options, patient="X"):
        listed = json.loads(self.command("find", "--json", *options, patient=patient).stdout)
        return sorted(each["study"] for each in listed["studies"])

    def finding(self):
        self.assertEqual(self.found(*self.mhd), PUBLISHED)
        asked = [each["url"].partition("?")[0] for each in self.medplum.requests() if each["method"] == "GET"]
        self.assertEqual(
            asked, ["DocumentReference", "DocumentReference", "Patient/X", "Binary/d1", "Binary/d3"]
        )
        self.assertEqual(self.found(*self.mhd, patient="Y"), ["2.25.5"])
        self.assertEqual(self.found(*self.mhd, patient="Z"), [])
        self.assertIn("answered 401", self.command("find", "--mhd", self.medplum.url, status=1).stderr)

    def retrieving(self):
        gateway = self.site.gateway(HOME, initiating={}, sources={LOCATION: {"url": self.orthanc.url}})
        for name, url in (("gateway", gateway.base("initiating")), ("qido", self.orthanc.url)):
            out = self.site.folder / name
            self.command("retrieve", *self.mhd, f"--{name}", url, "--out", out)
            files = {path.parent.parent.name: path.read_bytes() for path in out.rglob("*.dcm")}
            self.assertEqual(sorted(files), PUBLISHED)
            self.assertTrue(files == {study: image(study) for study in PUBLISHED}, "the bytes differ")

    def matching_keys_in_orthanc(self):
        for options, numbers in (
            (("--accession", "A1", "--accession-issuer", SOUTH), "4"),
            (("--since", "2020-01-02", "--time", "02:30-03:30", "--modality", "CT,MR"), "23"),
            (("--modality", "MR", "--referring-physician", "roe^*", "--study-id", "S2"), "2"),
        ):
            self.assertEqual(self.found("--qido", self.orthanc.url, *options), [f"2.25.{n}" for n in numbers])
        by_name = self.found("--qido", self.orthanc.url, "--patient-name", "Doe^J*", patient="")
        self.assertEqual(by_name, list(STUDIES))

    def audit_events(self):
        requests, events = self.medplum.requests(), self.medplum.search("AuditEvent?_count=1000")
        self.assertEqual([issue for each in requests for issue in each["issues"]], [])
        self.assertEqual(sum(each["validated"] for each in requests if each["method"] == "POST"), len(events))
        kinds = {(e["type"]["code"], e["action"], *(each["code"] for each in e["subtype"])) for e in events}
        self.assertEqual(
            kinds,
            {
                ("rest", "E", "search", "ITI-67"),
                ("rest", "R", "read", "ITI-68"),
                ("110112", "E", "ITI-78"),
                ("110112", "E", "RAD-129"),
                ("110112", "E", "RAD-107"),
                ("110103", "R", "RAD-107"),
                ("110103", "R", "RAD-160"),
            },
        )
        fetches = sum(each["url"].startswith("Binary") for each in requests if each["method"] == "GET")
        self.assertEqual(len(self.medplum.search("AuditEvent?subtype=ITI-68&_count=1000")), fetches)
        self.medplum.put({key: value for key, value in events[0].items() if key != "recorded"})
        self.assertTrue(self.medplum.requests()[-1]["issues"], "the validator passes anything")
