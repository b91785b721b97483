"""Manifests from other products. The expected values are as dcmdump shows them."""

from twisted.trial.unittest import SynchronousTestCase

from tests.manifests.documents import CT, LIMIT
from tests.support.shared import SHARED, missing
from xcwado.dicom.header import Patient
from xcwado.manifests.reading import ManifestError, read_manifest

DRIMBOX = "2.16.840.1.113669.632.20.1211.10000231621"
MADO = "UV59569735", "1.2.250.1.59.40211.22756022.2.1.102", "ACME", [1, 20]
# Patient ID, study, location, and the sizes of the series
EXPECTED = {
    "manifests/nist-xdsi-kos.dcm": (
        "IDS-DEPT023-a",
        "1.3.6.1.4.1.21367.201599.1.201604020956005",
        "1.3.6.1.4.1.21367.13.80.110.1",
        [2],
    ),
    "manifests/elga-lukassoftware-kos.dcm": (
        "1174149",
        "1.2.826.0.1.3680043.2.1043.693076.0.66982.83.3.1",
        "1.2.40.0.34.3.1.13157",
        [2],
    ),
    "manifests/elga-visuapps-kos.dcm": (
        "000120170710",
        "1.2.840.113674.1115.261.200.20240111.163748.100",
        "1.2.40.0.10.1.6.1.1.1.382.2.103.5.4",
        [1],
    ),
    "manifests/drimbox-kos.dcm": ("248039263001064", DRIMBOX, "", [1]),
    "manifests/ihe-mado-102-kos.dcm": MADO,
    "manifests/ihe-mado-102-fhir-bundle.json": MADO,
    "xds/mhd-binary-kos.mado.json": MADO,
    "xds/rad68-manifest-kos.nist.dcm": (
        "IDCDEPT001-a",
        "1.3.6.1.4.1.21367.201599.1.201604021948007",
        "1.3.6.1.4.1.21367.102.1.1",
        [1],
    ),
}


def sample(name):
    path = SHARED / "samples" / name
    return path.read_bytes() if path.exists() else missing(f"../shared/samples/{name} is absent")


class SampleTests(SynchronousTestCase):
    def test_values(self):
        for name, (patient, study, location, sizes) in EXPECTED.items():
            manifest = read_manifest(sample(name), LIMIT)
            self.assertEqual(manifest.patient.id, patient, name)
            self.assertEqual({(s.study, s.location) for s in manifest.series}, {(study, location)}, name)
            self.assertEqual(sorted(len(s.instances) for s in manifest.series), sizes, name)
            if "drimbox" not in name:
                url = "http://example.com/wado" if "mado" in name else ""
                self.assertEqual({s.retrieve_url for s in manifest.series}, {url}, name)

    def test_series_url_and_issuer(self):
        manifest = read_manifest(sample("manifests/drimbox-kos.dcm"), LIMIT)
        [series] = manifest.series
        self.assertTrue(series.retrieve_url.endswith(f"/rs/studies/{DRIMBOX}/series/{series.uid}"))
        self.assertEqual(series.instances[0].sop_class, CT)
        self.assertEqual(
            manifest.patient,
            Patient("248039263001064", "ASIP-SANTE-INS-NIR", "1.2.250.1.213.1.4.10", "ISO", "INCISIX"),
        )

    def test_kos_and_bundle_agree(self):
        def listed(name):
            manifest = read_manifest(sample(f"manifests/ihe-mado-102-{name}"), LIMIT)
            return manifest.patient.name, {series.uid: set(series.instances) for series in manifest.series}

        self.assertEqual(listed("kos.dcm"), listed("fhir-bundle.json"))

    def test_cut_short(self):
        for name in EXPECTED:
            data = sample(name).rstrip()
            for length in range(0, len(data), len(data) // 300):
                self.assertRaises(ManifestError, read_manifest, data[:length], LIMIT)
