"""Keys that Orthanc ignores or misreads find the same studies in front of it as in a folder."""

import re

from twisted.trial.unittest import SynchronousTestCase

from tests.backends.folder.index.test_search import image, item, uids_in
from tests.backends.test_published import manifest
from tests.support.peers import Orthanc
from tests.support.processes import Site


def study(number, patient, issuer, date, time, **attributes):
    return image(
        f"{number}.1.1",
        patient,
        AccessionNumber="ACC",
        IssuerOfAccessionNumberSequence=[
            item(UniversalEntityID=f"2.999.{number}", LocalNamespaceEntityID=issuer)
        ],
        IssuerOfPatientID=issuer,
        IssuerOfPatientIDQualifiersSequence=[item(UniversalEntityID=f"2.999.{number}")],
        RequestAttributesSequence=[item(RequestedProcedureID=f"R{number}")],
        StudyDate=date,
        StudyTime=time,
        SeriesDate=date,
        SeriesTime=time,
        SeriesNumber=4 * number,
        **attributes,
    )


FILES = (
    study(
        1, "AB+12", "North Side", "20240101", "003000", TimezoneOffsetFromUTC="+0100", PatientName="van Dam^A"
    ),
    study(2, "AB 12", "South", "20231231", "200000", TimezoneOffsetFromUTC="-0800", PatientName="Abel^B"),
    study(3, "CD+34", "South", "20240101", "120000", PatientName="Zorn^C"),
    study(4, "EF 56", "East", "20240103", "080000"),
)
# The studies that are found, in order if the search has one, or the status.
SEARCHES = {
    "studies?AccessionNumber=ACC&IssuerOfAccessionNumberSequence.UniversalEntityID=2.999.2": "2",
    "studies?AccessionNumber=ACC&00080051.00400031=South": "23",
    "studies?AccessionNumber=ACC&00080051.00400031=North+Side": "1",
    "studies?AccessionNumber=ACC&00080051.00400032=2.999.9": "",
    "instances?AccessionNumber=ACC&00080051.00400032=2.999.3": "3",
    "studies?IssuerOfPatientID=South": "23",
    "studies?IssuerOfPatientID=North%20Side": "1",
    "studies?IssuerOfPatientIDQualifiersSequence.UniversalEntityID=2.999.4": "4",
    "series?RequestAttributesSequence.RequestedProcedureID=R3": "3",
    "studies?StudyDate=20240101&TimezoneOffsetFromUTC=+0000": "23",
    "studies?StudyDate=-20231231&TimezoneOffsetFromUTC=%2B0000": "1",
    "studies?StudyTime=1830&TimezoneOffsetFromUTC=-0500": "1",
    "series?SeriesDate=20240101-&SeriesTime=0100-&TimezoneOffsetFromUTC=+0000": "234",
    "studies?StudyDate=20231231-20240103&StudyTime=2100-0700": "13",
    "studies?StudyDate=20231231-20240103&StudyTime=1000-": "23",
    "studies?PatientID=AB+12": 400,
    "studies?PatientID=AB%2B12": "1",
    "studies?PatientID=AB%2012": "2",
    "studies?PatientID=CD+34": "3",
    "studies?PatientID=EF+56": "4",
    "studies?PatientName=van+Dam*": "1",
    "studies?PatientName=van+Dam%5EA": "1",
    "studies?PatientName=Abel%2A": "2",
    "studies?PatinetID=AB": 400,
    "studies?StudyInstanceUID=2&_t=1&SpecificCharacterSet=ISO_IR+192&multiplevaluematching=true": "2",
    "studies?orderby=-StudyDate": "4312",
    "studies?orderby=StudyDate&TimezoneOffsetFromUTC=+0000": "1234",
    "studies?orderby=-PatientName&offset=1&limit=2": "12",
    "series?orderby=-SeriesNumber": "4321",
}
CHECKED_FOR_PARTNERS = re.compile(r"Sequence\.|00080051\.|Timezone|orderby")


class InFrontOfOrthanc(SynchronousTestCase):
    def test_a_folder_an_archive_a_published_archive_and_a_merge_agree(self):
        site = Site()
        self.addCleanup(site.close)
        orthanc, session = site.run(Orthanc(site)), site.session()
        for name in ("images", "manifests"):
            (site.folder / name).mkdir()
        for number, content in enumerate(FILES, 1):
            self.assertTrue(orthanc.store(content))
            (site.folder / f"images/{number}").write_bytes(content)
            listed = manifest(f"{number}.1.1", study=str(number), series=f"{number}.1")
            (site.folder / f"manifests/{number}").write_text(listed)
        folder, archive = {"folder": "images"}, {"url": orthanc.url}
        for number, sources in enumerate(
            ([folder], [archive], [archive | {"published": "manifests"}], [archive, folder]), 1
        ):
            places = {f"2.999.{number}.{n}": source for n, source in enumerate(sources, 1)}
            node = site.gateway(
                f"2.999.{number}", dicomweb={}, responding={"resources": ["search"]}, sources=places
            )
            base = node.base("dicomweb")
            found = {target: self.find(session, f"{base}/{target}") for target in SEARCHES}
            self.assertEqual(found, SEARCHES, sources)
            for query in ("00080051.00400032=2.999.2", "StudyInstanceUID=2&includefield=00080051"):
                [result] = session.get(f"{base}/studies?{query}").json()
                self.assertEqual(result["00080051"]["Value"][0]["00400032"]["Value"], ["2.999.2"], sources)
            for patient in ("山田", "Ü1"):
                reply = session.get(f"{base}/studies?PatientID={patient}")
                doubted = "decode no escapes" in reply.headers.get("Warning", "")
                self.assertEqual((reply.status_code, doubted), (204, sources != [folder]), sources)
            partners = node.url("responding", f"2.999.{number}", f"2.999.{number}.1")
            for target in filter(CHECKED_FOR_PARTNERS.search, SEARCHES):
                self.assertEqual(self.find(session, f"{partners}/{target}"), SEARCHES[target], target)
            self.assertEqual(node.stop(), 0)
            self.assertNotIn("Traceback", node.log)

    def find(self, session, url):
        reply = session.get(url)
        self.assertNotIn("X-Incomplete", reply.headers, (url, reply.headers.get("Warning")))
        if not reply.ok:
            return reply.status_code
        studies = uids_in(reply.json(), "/studies") if reply.content else []
        return "".join(studies if "orderby" in url else sorted(studies))
