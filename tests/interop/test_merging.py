"""dicomweb-client at one endpoint over two real Orthancs, the second of them behind manifests."""

import warnings

import requests
from dicomweb_client import DICOMwebClient
from pydicom import Dataset
from twisted.trial.unittest import SynchronousTestCase

from tests.backends.test_published import manifest
from tests.support.dicom import instance
from tests.support.peers import Orthanc
from tests.support.processes import Site

SPLIT = "1.2.3"


def stored(study, series, uid, modality="CT"):
    return instance(uid=uid, StudyInstanceUID=study, SeriesInstanceUID=series, Modality=modality)


def found(results, keyword):
    return [Dataset.from_json(result).get(keyword) for result in results]


class TwoOrthancs(SynchronousTestCase):
    def test_searches_and_retrievals(self):
        site = Site()
        self.addCleanup(site.close)
        site.enter_context(warnings.catch_warnings(action="ignore"))  # about bulk data that is not fetched
        first, second = site.run(Orthanc(site)), site.run(Orthanc(site))
        shared = stored(SPLIT, "1.2.3.1", "1.1")
        for data in (shared, *(stored(f"5.{n}", f"6.{n}", f"7.{n}") for n in range(30))):
            self.assertTrue(first.store(data))
        unpublished = stored(SPLIT, "1.2.3.9", "1.9", "MR"), stored("8", "8.1", "8.1.1")
        for data in (shared, stored(SPLIT, "1.2.3.2", "1.2", "PT"), *unpublished):
            self.assertTrue(second.store(data))
        (manifests := site.folder / "manifests").mkdir()
        (manifests / "a").write_text(manifest("1.1"))
        (manifests / "b").write_text(manifest("1.2", series="1.2.3.2"))
        sources = {"1": {"url": first.url}, "2": {"url": second.url, "published": "manifests"}}
        node = site.gateway("2.999.1", dicomweb={}, sources=sources)
        session, replies = site.session(), []
        session.hooks["response"].append(lambda reply, **_: replies.append(reply))
        client = DICOMwebClient(node.base("dicomweb"), session=session)

        paged = [study for n in range(0, 42, 7) for study in client.search_for_studies(limit=7, offset=n)]
        self.assertEqual(paged, client.search_for_studies())
        self.assertCountEqual(found(paged, "StudyInstanceUID"), [SPLIT, *(f"5.{n}" for n in range(30))])
        self.assertCountEqual(found(paged, "NumberOfStudyRelatedInstances"), [None, *[1] * 30])
        for modality, expected in (("PT", [["CT", "PT"]]), ("MR", [])):
            results = client.search_for_studies(search_filters={"ModalitiesInStudy": modality})
            self.assertEqual(found(results, "ModalitiesInStudy"), expected)
        self.assertCountEqual(found(client.search_for_series(SPLIT), "Modality"), ["CT", "PT"])
        self.assertEqual(len(client.search_for_series()), 32)
        self.assertEqual(len(client.search_for_instances()), 32)
        for results in (client.search_for_instances(SPLIT), client.retrieve_study_metadata(SPLIT)):
            self.assertCountEqual(found(results, "SOPInstanceUID"), ["1.1", "1.2"])
        self.assertEqual([each.SOPInstanceUID for each in client.retrieve_study(SPLIT)], ["1.1", "1.2"])
        accept = {"Accept": 'multipart/related; type="application/dicom+xml"'}
        xml = session.get(f"{node.base('dicomweb')}/studies/{SPLIT}/metadata", headers=accept)
        self.assertEqual(xml.text.count("<NativeDicomModel"), 2)
        self.assertEqual({reply.status_code for reply in replies}, {200, 204})
        self.assertEqual([r.url for r in replies if "incomplete" in r.headers.get("Warning", "")], [])
        self.assertRaises(requests.HTTPError, client.retrieve_study, "8")
