"""The public names, which are a promise."""

import inspect
from dataclasses import fields

from twisted.internet import reactor

from tests.consumer.case import STUDY, ConsumerCase, manifest
from tests.support.shared import SHARED, missing
from tests.support.wire import response
from xcwado import consumer
from xcwado.consumer import ConsumerError, Result, retrieve

KEYWORDS = (
    "gateway cert key ca out manifests community location study series instance allow_redirect parallel "
    "config protocol documents_per_request transfer_syntax "
    "token token_file token_url client_id client_secret_file scope resource"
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
        self.assertEqual(
            names, ["fetched", "present", "missing", "extra", "other_patient", "failures", "warnings"]
        )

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
