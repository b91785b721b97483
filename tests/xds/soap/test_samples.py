"""The public RAD-69 and RAD-75 requests, read by the product and by lxml."""

import random

from lxml import etree
from twisted.trial.unittest import TestCase

from tests.support.shared import SHARED, missing
from xcwado.config.settings import Limits
from xcwado.xds.soap.envelope import EnvelopeReader, SoapFault
from xcwado.xds.soap.retrieve_request import RetrieveRequestReader

SAMPLES = ("rad69-request-two-communities.nist.xml", "rad75-request-two-syntaxes.nist.xml")
ENVELOPE = b'<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope"><s:Body>%b</s:Body></s:Envelope>'


def sample(name):
    path = SHARED / "samples/xds" / name
    if not path.exists():
        missing(f"the sample {name} is absent")
    body = next(etree.parse(path).iter("{*}RetrieveImagingDocumentSetRequest"))
    return body, ENVELOPE % etree.tostring(body)


def read(data, rng):
    body = RetrieveRequestReader(100)
    envelope = EnvelopeReader(body, Limits())
    while data:
        size = rng.choice((1, 7, 300))
        envelope.feed(data[:size])
        data = data[size:]
    envelope.feed(b"", last=True)
    body.finish()
    return [tuple(document) for document in body.documents], body.syntaxes


class RequestSamples(TestCase):
    def test_any_chunking_agrees_with_lxml(self):
        for name in SAMPLES:
            body, data = sample(name)
            documents = [
                (
                    each.findtext("{*}HomeCommunityId").strip().removeprefix("urn:oid:"),
                    each.findtext("{*}RepositoryUniqueId").strip(),
                    each.getparent().getparent().get("studyInstanceUID").strip(),
                    each.getparent().get("seriesInstanceUID").strip(),
                    each.findtext("{*}DocumentUniqueId").strip(),
                )
                for each in body.iter("{*}DocumentRequest")
            ]
            syntaxes = [each.text.strip() for each in body.iter("{*}TransferSyntaxUID")]
            for seed in range(20):
                self.assertEqual(read(data, random.Random(seed)), (documents, syntaxes))

    def test_a_cut_request_is_a_fault(self):
        for name in SAMPLES:
            _, data = sample(name)
            for end in range(0, len(data), 11):
                self.assertRaises(SoapFault, read, data[:end], random.Random(end))
