"""A manifest that lists a prior study beside its own."""

from tests.support.case import LOCATION
from tests.support.dicom import instance
from tests.support.xds import DCM, joined, kos
from tests.xds.wia.test_endpoint import FIRST, PATIENT, XdsCase, value
from xcwado.consumer.finding.model import FoundStudy, studies_in

OWN = {"StudyDate": "20240105", "AccessionNumber": "A1", "StudyID": "S1", "StudyDescription": "Now"}
PRIOR = {"StudyDate": "20190301", "AccessionNumber": "A0", "StudyID": "S0", "StudyDescription": "Then"}


def manifest():
    prior = kos("1.2.4", {"1.2.4.1": (LOCATION, ["1.2.4.1.1"])})
    return joined(kos("1.2.3", FIRST, PatientName="Roe^Ann", **OWN), prior)


class SeveralStudies(XdsCase):
    async def test_each_study_has_its_own_facts(self):
        (folder := self.folder / "images").mkdir()
        for study, facts in (("1.2.3", {"Modality": "CT"}), ("1.2.4", {"Modality": "MR", **PRIOR})):
            uids = {"StudyInstanceUID": study, "SeriesInstanceUID": f"{study}.1"}
            (folder / study).write_bytes(instance(uid=f"{study}.1.1", **uids, **facts))
        numbers = [f"{each}^^^&2.999.8&ISO^urn:ihe:iti:xds:2013:accession" for each in ("A0", "A1")]
        codes = {"EventCodeList": [("CT", DCM), ("MR", DCM)]}
        self.registry.add(manifest(), "P1", references=numbers, start="20240105120000", codes=codes)
        self.start(sources={LOCATION: {"folder": str(folder)}})
        results = await self.results(f"/studies?{PATIENT}&includefield=StudyDescription")
        self.assertEqual(
            [
                [value(each, tag) for tag in ("00080020", "00080050", "00200010", "00081030")]
                for each in results
            ],
            [[*OWN.values()], [*PRIOR.values()]],
        )
        self.assertEqual([value(each, "00100010") for each in results], [{"Alphabetic": "Roe^Ann"}] * 2)
        issuer = "IssuerOfAccessionNumberSequence.UniversalEntityID=2.999.8"
        for keys, study in {
            f"AccessionNumber=A1&{issuer}": "1.2.3",
            f"AccessionNumber=A0&{issuer}": "1.2.4",
            "StudyDate=20240105": "1.2.3",
            "StudyDate=20190301": "1.2.4",
            "ModalitiesInStudy=MR": "1.2.4",
        }.items():
            self.assertEqual(await self.studies(keys), [study], keys)

    def test_the_consumer_dates_and_describes_only_the_manifests_own_study(self):
        found = studies_in(manifest(), FoundStudy("", date="20240105"), 1 << 20)
        self.assertEqual(
            [(each.uid, each.date, each.description, [n.id for n in each.accessions]) for each in found],
            [("1.2.3", "20240105", "Now", ["A1"]), ("1.2.4", "", "", [])],
        )
