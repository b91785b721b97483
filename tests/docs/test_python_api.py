"""The manual's Python examples run, print what the manual says, and import only what is public."""

import inspect
import re
import subprocess
import sys
from dataclasses import fields

from twisted.trial.unittest import SynchronousTestCase

from tests.docs.test_links import PAGES
from tests.fuzz.targets import headers
from tests.support.dicom import instance
from tests.support.processes import Site
from tests.support.shared import ROOT
from xcwado.cli.manifest.publishing import Published, publish_files
from xcwado.consumer import Result, retrieve
from xcwado.dicom.header import Patient
from xcwado.manifests.model import InstanceReference, Manifest, SeriesReference

API = ROOT / "docs/reference/python-api.md"
FUZZING = ROOT / "docs/development/fuzzing.md"
EXTENDING = ROOT / "docs/development/extending.md"  # for developers: it shows private code on purpose
PUBLIC = {
    "from xcwado.consumer import retrieve, Result, ConsumerError",
    "from xcwado.cli.manifest.publishing import publish_files",
    "from xcwado.dicomweb.manifest.reading import read_manifest, ManifestError",
}
GATEWAY = "https://gateway.example.com:8443/wado"
COMMUNITY, LOCATION, STUDY, SERIES = "2.999.10", "2.999.10.1", "2.999.5.1", "2.999.5.1.1"


def blocks(page, language=r"py(?:thon3?|con)?"):
    return re.findall(rf"^ *```{language}\n(.*?)^ *```", page.read_text(), re.DOTALL | re.MULTILINE)


def imports(text):
    return set(re.findall(r"\bfrom xcwado[\w.]* import [\w, (*]+|\bimport xcwado[\w.]*", text))


class Examples(SynchronousTestCase):
    def setUp(self):
        self.site = self.enterContext(Site())
        self.folder = self.site.folder
        (self.folder / "images/ct").mkdir(parents=True)
        for number in (1, 2, 3):
            data = instance("P1", f"{SERIES}.{number}", StudyInstanceUID=STUDY, SeriesInstanceUID=SERIES)
            (self.folder / f"images/ct/{number}.dcm").write_bytes(data)
        (self.folder / "manifests").mkdir()
        self.site.tls("viewer")  # writes viewer.pem and viewer.key, beside ca.pem

    def start_gateway(self):
        sources = {LOCATION: {"folder": "images", "published": "manifests"}}
        return self.site.gateway(COMMUNITY, initiating={}, sources=sources).base("initiating")

    def run_example(self, code, gateway):
        code = code.replace(GATEWAY, gateway)
        self.assertEqual(set(re.findall(r'\w+://[^"\s]*', code)) - {gateway}, set())
        done = subprocess.run(
            [sys.executable, "-c", code], cwd=self.folder, capture_output=True, text=True, timeout=50
        )
        return done.returncode, done.stdout, done.stderr

    def test_each_example_prints_the_text_that_follows_it(self):
        gateway = self.start_gateway()
        self.assertEqual(len(blocks(API)), len(PUBLIC))
        for code, printed in zip(blocks(API), blocks(API, "text"), strict=True):
            self.assertEqual(self.run_example(code, gateway), (0, printed, ""))
        fetched = {path.name: path.read_bytes() for path in self.folder.glob("fetched/*/*/*")}
        originals = {f"{SERIES}.{n}.dcm": (self.folder / f"images/ct/{n}.dcm").read_bytes() for n in (1, 2)}
        self.assertEqual(fetched, originals)

    def test_the_retrieval_reports_a_missing_instance_and_an_unusable_argument(self):
        publishing, _, retrieval = blocks(API)
        self.assertEqual(self.run_example(publishing, "")[0], 0)
        (self.folder / "images/ct/2.dcm").unlink()
        gateway = self.start_gateway()
        printed = f"fetched/{STUDY}/{SERIES}/{SERIES}.1.dcm\nmissing {SERIES}.2\n"
        self.assertEqual(self.run_example(retrieval, gateway), (1, printed, ""))

        (self.folder / "viewer.key").unlink()
        status, printed, error = self.run_example(retrieval, gateway)
        self.assertEqual((status, printed), (1, ""))
        self.assertRegex(error, r"\Acannot retrieve: .*viewer\.key.*\n\Z")


class Pages(SynchronousTestCase):
    def test_no_page_has_python_that_is_not_run(self):
        self.assertEqual({page for page in PAGES if blocks(page)} - {API, FUZZING, EXTENDING}, set())

    def test_the_example_of_a_fuzzing_target_runs(self):
        [code] = blocks(FUZZING)
        module = dict(vars(headers))  # the page says to put it in such a module
        del module["byte_ranges"]
        exec(code, module)
        self.assertEqual(module["byte_ranges"].read(b"bytes=0-99"), (0, 100))

    def test_each_public_import_has_an_example_and_no_other_is_shown(self):
        self.assertEqual(imports("".join(blocks(API))), PUBLIC)
        shown = imports("\n".join(page.read_text() for page in PAGES if page != EXTENDING))
        self.assertEqual(shown, PUBLIC)

    def test_every_argument_and_attribute_is_described(self):
        names = [*inspect.signature(publish_files).parameters, *Published._fields, *Patient._fields]
        names += list(inspect.signature(retrieve).parameters)[1:]
        for kind in (Result, Manifest, SeriesReference, InstanceReference):
            names += [field.name for field in fields(kind)]
        page = API.read_text()
        self.assertEqual([name for name in names if f"`{name}`" not in page], [])
