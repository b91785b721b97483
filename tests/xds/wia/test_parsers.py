"""The parsers and writers of XDS, and its configuration."""

import random
import re

from lxml import etree
from twisted.trial.unittest import SynchronousTestCase

from tests.support import xds
from tests.support.case import GatewayCase
from xcwado.config.errors import ConfigError
from xcwado.config.load import load
from xcwado.config.settings import MIB, Limits
from xcwado.manifests.contents import read_contents
from xcwado.manifests.model import ManifestError
from xcwado.xds.soap.envelope import EnvelopeReader, SoapFault
from xcwado.xds.soap.stored_query import (
    ACCESSION,
    QueryResponseReader,
    ReferenceId,
    StoredQuery,
    query_body,
    read_cxi,
)


def read(data, step=1 << 20):
    reader = QueryResponseReader(10)
    envelope = EnvelopeReader(reader, Limits())
    for at in range(0, len(data), step):
        envelope.feed(data[at : at + step])
    envelope.feed(b"", last=True)
    reader.finish()
    return reader.entries


def text(rng):
    return "".join(rng.choices("aé'\"(),^&|~\\<>SET ", k=rng.randint(1, 20)))


def damaged(rng, data):
    at = rng.randrange(len(data))
    return data[:at] + rng.randbytes(rng.randint(0, 2)) + data[at + rng.choice((0, 1, 2, 40)) :]


class ParserTests(SynchronousTestCase):
    def test_a_public_answer_reads_the_same_in_any_pieces(self):
        data = xds.shared("samples/xds/iti18-response.epr.xml").read_bytes()
        [entry] = read(data)
        identifiers = etree.fromstring(data).xpath("//@value")
        self.assertIn(entry.unique_id, identifiers)
        self.assertIn(f"{entry.patient}^^^&{entry.patient_domain}&ISO", identifiers)
        for step in (1, 7, 500):
            self.assertEqual(read(data, step), [entry])

    def test_deprecated_and_oversized_entries_are_left_out(self):
        data = xds.shared("samples/xds/iti18-response.epr.xml").read_bytes()
        self.assertEqual(read(data.replace(b"StatusType:Approved", b"StatusType:Deprecated")), [])
        value = re.search(rb"<(\w+:)?Value\b[^>]*>[^<]*</(\w+:)?Value>", data)[0]
        self.assertEqual([len(read(data.replace(value, value * n, 1))) for n in (1000, 2000)], [1, 0])

    def test_damage_raises_only_the_parsers_own_errors(self):
        answer = xds.shared("samples/xds/iti18-response.epr.xml").read_bytes()
        manifest = xds.shared("samples/xds/rad68-manifest-kos.nist.dcm").read_bytes()
        rng = random.Random(18)
        for data, parse, error in (
            (answer, read, SoapFault),
            (manifest, lambda data: read_contents(data, MIB), ManifestError),
        ):
            refused = 0
            for _ in range(400):
                try:
                    parse(damaged(rng, data))
                except error:
                    refused += 1
            self.assertTrue(0 < refused < 400)

    def test_any_text_stays_one_value_and_reads_back(self):
        rng = random.Random(43)
        for _ in range(300):
            reference = ReferenceId(text(rng), ACCESSION, "2.999.8", text(rng))
            query = StoredQuery(text(rng), (reference,))
            request = etree.fromstring(query_body(query, xds.DOMAIN))
            xds.schema("ebRS/query").assertValid(request)
            patient, _, _, listed = (value.text for value in request.iter("{*}Value"))
            for quoted, expected in (
                (patient, ReferenceId(query.patient, "", xds.DOMAIN)),
                (listed[1:-1], reference),
            ):
                self.assertTrue(re.fullmatch(xds.STRING, quoted), quoted)
                self.assertEqual(read_cxi(quoted[1:-1].replace("''", "'")), expected)


class ConfigurationTests(GatewayCase):
    def test_each_slip_is_one_problem(self):
        good = {
            "registry": "https://registry.example/18",
            "repositories": {"2.999.70": "https://repository.example/43"},
            "patient_domain": "urn:oid:2.999.71",
        }
        whole = {"dicomweb": {"xds_path": "/xds"}, "xds": good}
        self.assertEqual(load(self.configuration(**whole)).xds.patient_domain, "2.999.71")
        for words, sections in {
            'needs the section "xds"': {"dicomweb": {"xds_path": "/xds"}},
            "would hide": whole | {"dicomweb": {"xds_path": "/wado"}},
            "allow_plaintext": whole | {"xds": good | {"registry": "http://registry.example"}},
            "at least one": whole | {"xds": good | {"repositories": {}}},
            "not an OID": whole | {"xds": good | {"patient_domain": "REGION"}},
        }.items():
            [problem] = self.assertRaises(ConfigError, load, self.configuration(**sections)).problems
            self.assertIn(words, str(problem))
