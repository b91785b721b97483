import json
import random
from types import SimpleNamespace

from lxml import etree
from twisted.trial.unittest import SynchronousTestCase

from tests.fuzz.cost import time_limit
from tests.support.generate import mutated, pieces
from xcwado.dicomweb.relink import Relinker, RelinkError

LINKS = SimpleNamespace(
    bulk_data=lambda link: f"bulk({link[-3:]})&", retrieve_url=lambda link: f"url({link[-3:]})"
)
JSON = rb"""[{"00081190" : {"Value": ["http:\/\/inner\/}a1", null, "http://inner/a2"], "vr" : "UR"},
  "00204000": {"vr": "LT", "Value": ["say \"BulkDataURI\": \"x\"", "BulkDataURI"]},
  "00209165": {"vr": "AT", "Value": ["00081190"]},
  "00400275": {"vr": "SQ", "Value": [{"60003000": {"BulkDataURI"
    :"http://inner/\u00621"}}]}, "7FE00010": {"vr": "OW", "BulkDataURI": "http://inner/b2"}}]"""
XML = b"""<NativeDicomModel xmlns:n="urn:x">
<DicomAttribute vr="UR" tag='00081190' keyword="RetrieveURL"><Value number="1">http://inner/a1</Value>
<Value number="2"/><Value number="3"><![CDATA[http://inner/a2]]></Value></DicomAttribute>
<DicomAttribute tag="00081190" vr="UR"/>
<DicomAttribute tag="00204000"><Value number="1">&lt;BulkData uri="x"/></Value>
</DicomAttribute><DicomAttribute tag="7FE00010"><BulkData uri="http://inner/>&#98;1" /></DicomAttribute>
<n:BulkData
 URI = 'http://inner/b2'></n:BulkData></NativeDicomModel>"""


def rewritten(kind, chunks):
    relinker = Relinker.of(f"application/dicom+{kind}", LINKS)
    return b"".join(map(relinker.feed, chunks)) + relinker.feed(b"", last=True)


class Rewriting(SynchronousTestCase):
    def test_json(self):
        expected = json.loads(JSON)
        expected[0]["00081190"]["Value"] = ["url(}a1)", None, "url(/a2)"]
        expected[0]["00400275"]["Value"][0]["60003000"]["BulkDataURI"] = "bulk(/b1)&"
        expected[0]["7FE00010"]["BulkDataURI"] = "bulk(/b2)&"
        self.assertEqual(json.loads(rewritten("json", [JSON])), expected)

    def test_xml(self):
        root = etree.fromstring(rewritten("xml", [XML]))
        self.assertEqual(root.xpath("//Value/text()"), ["url(/a1)", "url(/a2)", '<BulkData uri="x"/>'])
        self.assertEqual(root.xpath("//@uri | //@URI"), ["bulk(>b1)&", "bulk(/b2)&"])

    def test_at_every_split(self):
        for kind, body in (("json", JSON), ("xml", XML)):
            whole = rewritten(kind, [body])
            self.assertNotIn(b"inner", whole)
            self.assertEqual({rewritten(kind, [body[:at], body[at:]]) for at in range(len(body))}, {whole})

    def test_a_huge_value_is_not_held(self):
        relinker = Relinker.of("application/json", LINKS)
        sent = len(relinker.feed(b'[{"x": {"Value": ['))
        sent += sum(len(relinker.feed(b"1.5," * 25_000)) for _ in range(20))
        self.assertGreater(sent, 2_000_000 - 100)
        self.assertIn(
            b"bulk(/b1)", relinker.feed(b'1]}, "y": {"BulkDataURI": "http://inner/b1"}}]', last=True)
        )

    def test_a_link_that_cannot_be_read_does_not_pass(self):
        for body in (
            b'{"BulkDataURI": "http://inner',
            b'{"BulkDataURI": "%b"}' % (b"x" * 70_000),
            b'"BulkDataURI":"\\x"',
        ):
            self.assertRaises(RelinkError, rewritten, "json", [body])

    def test_a_long_link_is_not_read_again_for_each_piece(self):
        body = b'{"BulkDataURI": "%b/b1", "a": 1}' % (b"x" * 60_000)
        for size in (1, 700, 40_000):
            chunks = [body[at : at + size] for at in range(0, len(body), size)]
            with time_limit(len(body)):
                self.assertEqual(json.loads(rewritten("json", chunks)), {"BulkDataURI": "bulk(/b1)&", "a": 1})

    def test_chunking_never_changes_the_outcome(self):
        generator = random.Random(18)

        def outcome(kind, chunks):
            try:
                return rewritten(kind, chunks)
            except RelinkError:
                return None

        for kind, body in (("json", JSON), ("xml", XML)) * 700:
            data = mutated(generator, body, [b'"', b"\\", b"<", b">", b"}", b" "])
            self.assertEqual(outcome(kind, pieces(generator, data)), outcome(kind, [data]), data)
