"""The public names, which are a promise."""

import inspect
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

from twisted.internet import reactor
from twisted.internet.threads import deferToThread

from tests.consumer.case import STUDY, ConsumerCase, image, images, manifest
from tests.support.shared import ROOT, SHARED, missing
from tests.support.wire import response
from xcwado import consumer
from xcwado.consumer import ConsumerError, Result, retrieve

KEYWORDS = (
    "gateway cert key ca out manifests community location study series instance allow_redirect parallel"
)


class Api(ConsumerCase):
    def retrieve(self, origin, **arguments):
        usual = {"gateway": origin.url, "out": self.out, "community": "2.999.1", **self.files}
        return retrieve(reactor, **usual | arguments)

    def test_the_names(self):
        self.assertEqual(consumer.__all__, ["ConsumerError", "Result", "retrieve"])
        _, *parameters = inspect.signature(retrieve).parameters.values()
        self.assertEqual([(p.name, p.kind) for p in parameters], [(n, 3) for n in KEYWORDS.split()])
        names = [field.name for field in fields(Result)]
        self.assertEqual(names, ["fetched", "present", "missing", "extra", "other_patient", "failures"])
        page = (ROOT / "docs/guides/find-and-retrieve.md").read_text()
        self.assertEqual([name for name in (*KEYWORDS.split(), *names) if f"`{name}`" not in page], [])

    async def test_the_example_in_the_docs(self):
        origin = self.origin(images(1))
        code = re.search(
            r"```python\n(.*?)```", (ROOT / "docs/guides/find-and-retrieve.md").read_text(), re.DOTALL
        )[1]
        code, addresses = re.subn(r'"https://.*"', f'"{origin.url}"', code)
        self.assertEqual(addresses, 1)
        for name, key in (("viewer.pem", "cert"), ("viewer.key", "key"), ("ca.pem", "ca")):
            Path(self.files[key]).rename(self.folder / name)
        (self.folder / "manifest.dcm").write_bytes(manifest(1, 2))
        done = await deferToThread(
            subprocess.run, [sys.executable, "-c", code], cwd=self.folder, capture_output=True, timeout=50
        )
        self.assertEqual((done.returncode, done.stderr), (1, b""))
        first, second = done.stdout.decode().splitlines()
        self.assertEqual(((self.folder / first).read_bytes(), second), (image(1), "missing 1.2.3.1.2"))

    async def test_bad_arguments(self):
        origin, good = self.origin(), [manifest(1)]
        for arguments, words in (
            ({}, 'give a manifest, or "study"'),
            ({"manifests": [b"junk"]}, "manifest 1: it is not a manifest"),
            ({"manifests": ["a\0b"]}, "null byte"),
            ({"manifests": [manifest(1, location=None)]}, 'give one with "location"'),
            ({"manifests": good, "community": None}, 'give one with "community"'),
            ({"manifests": good, "study": STUDY}, "not both"),
            ({"manifests": good, "parallel": 0}, "from 1 to 64"),
            ({"manifests": good, "key": self.files["ca"]}, "expected a private key"),
            ({"manifests": good, "cert": self.files["ca"]}, "does not match"),
            ({"manifests": good, "out": self.files["ca"]}, "not a folder"),
        ):
            error = await self.assertFailure(self.retrieve(origin, **arguments), ConsumerError)
            self.assertIn(words, str(error))
        self.assertRaises(TypeError, self.retrieve, origin, manifests="one.dcm")
        self.assertEqual((origin.wires, self.out.exists()), ([], False))

    async def test_every_sample_manifest_makes_requests(self):
        samples = [p for p in SHARED.glob("samples/manifests/*") if p.suffix in (".dcm", ".json")]
        if not samples:
            missing("the sample manifests, ../shared/samples/manifests, are absent")
        for sample in samples:
            origin = self.origin(response(status=404))
            result = await self.retrieve(origin, manifests=[sample], location="given")
            self.assertTrue(result.missing and origin.requests, sample)
            for request in origin.requests:
                self.assertRegex(
                    request.target,
                    r"\A/dicom-web/homeCommunityId/2.999.1/RetrieveLocationUID/[\w.]+"
                    r"/studies/[\d.]+/series/[\d.]+(/instances/[\d.]+)?"
                    r"(\?RetrieveURL=(?!.*studies)[\w%.-]+)?\Z",
                )
