"""Reference parameters, read by the product and compared by lxml."""

import random
from xml.etree import ElementTree

from lxml import etree
from twisted.trial.unittest import SynchronousTestCase

from tests.support.generate import mutated, pieces
from tests.support.soap import NAMES, RAD_75, endpoint, envelope
from xcwado.config.settings import Limits
from xcwado.xds.soap.envelope import BODY_START, ENVELOPE_END, EnvelopeReader, SoapFault, envelope_start

MARK = f"{{{NAMES['wsa']}}}IsReferenceParameter"
PREFIXES = ["", "a", "s", "wsa", "wsa1", "t", "é"]
TEXTS = ["", "t:name", " \n", "&lt;/s:Header&gt;", "&#13;&#9;&quot;&amp;", "]]&gt;", "\U0001f600"]


def read(chunks):
    reader = EnvelopeReader(None, Limits())
    for data in chunks:
        reader.feed(data)
    reader.feed(b"", True)
    return reader.addressing


def message(parameters):
    return envelope(RAD_75, "", endpoint("ReplyTo", "anonymous", parameters))


def echoed(addressing):
    start = envelope_start("action", "id", extra_headers=addressing.reply_to.parameters)
    return etree.fromstring(start + BODY_START + ENVELOPE_END)[0][2:]


def element(rng, depth=0):
    bound = {prefix: f"urn:{rng.randrange(3)}&amp;" for prefix in rng.sample(PREFIXES, rng.randrange(1, 4))}
    prefix = rng.choice(list(bound))
    if depth and rng.random() < 0.3:
        bound, prefix = rng.choice([{"": ""}, {}]), ""
    name = f"{prefix}:e" if prefix else "e"
    declared = "".join(f' xmlns{each and ":"}{each}="{uri}"' for each, uri in bound.items())
    names = rng.sample(["plain", "xml:lang", "rad:x", f"{prefix or 'xds'}:y"], rng.randrange(4))
    attributes = "".join(f' {each}="{rng.choice(TEXTS)}"' for each in names)
    children = "".join(element(rng, depth + 1) + rng.choice(TEXTS) for _ in range(rng.randrange(3 - depth)))
    return f"<{name}{declared}{attributes}>{rng.choice(TEXTS)}{children}</{name}>"


class ReferenceParameters(SynchronousTestCase):
    def assertSame(self, copy, original):
        self.assertEqual(
            (copy.tag, copy.text, dict(copy.attrib)), (original.tag, original.text, original.attrib)
        )
        self.assertLessEqual(original.nsmap.items(), copy.nsmap.items())
        self.assertEqual(copy.nsmap.get(None), original.nsmap.get(None))
        self.assertEqual([child.tail for child in copy], [child.tail for child in original])
        for pair in zip(copy, original, strict=True):
            self.assertSame(*pair)

    def test_each_comes_back_marked_with_its_content_and_namespaces(self):
        for seed in range(200):
            rng = random.Random(seed)
            data = message("".join(element(rng) for _ in range(rng.randrange(1, 4))))
            originals = etree.fromstring(data).xpath("//wsa:ReferenceParameters/*", namespaces=NAMES)
            for copy, original in zip(echoed(read(pieces(rng, data, 40))), originals, strict=True):
                self.assertEqual(copy.attrib.pop(MARK), "true")
                self.assertSame(copy, original)

    def test_whatever_comes_the_copy_is_well_formed_and_marked(self):
        words, copied = [b"<", b">", b"&", b'"', b":", b"<![CDATA[<]]>", b"<!-- -->", b"<?a b?>", b"wsa:"], 0
        for seed in range(1500):
            rng = random.Random(seed)
            try:
                addressing = read([message("@").replace(b"@", mutated(rng, element(rng, 1).encode(), words))])
            except SoapFault:
                continue
            start = envelope_start("action", "id", extra_headers=addressing.reply_to.parameters)
            for block in ElementTree.fromstring(start + BODY_START + ENVELOPE_END)[0][2:]:
                copied += 1
                self.assertEqual(block.get(MARK), "true")
        self.assertGreater(copied, 20)

    def test_a_mark_of_its_own_is_replaced(self):
        [block] = echoed(read([message('<rad:a wsa:IsReferenceParameter="false"/>')]))
        self.assertEqual(dict(block.attrib), {MARK: "true"})

    def test_those_that_cannot_be_sent_back(self):
        security = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity-secext-1.0.xsd"
        for parameter, words in (
            ("<wsa:RelatesTo>other</wsa:RelatesTo>", "would pass for"),
            ('<To xmlns="http://schemas.xmlsoap.org/ws/2004/08/addressing"/>', "would pass for"),
            (f'<Security xmlns="{security}"/>', "would pass for"),
            ("<s:Body/>", "would pass for"),
            ("<ticket/>", "no namespace"),
            ('<rad:a><xop:Include href="cid:1"/></rad:a>', "xop:Include"),
            (f"<rad:a>{'é' * 8200}</rad:a>", "larger than 16384"),
            ("<rad:a/>" * 100, "larger than 16384"),  # with the namespaces that each must declare
        ):
            addressing = read([message(f"<rad:first/>{parameter}")])
            self.assertEqual((addressing.invalid.code, addressing.reply_to.parameters), ("InvalidEPR", ""))
            self.assertIn(words, addressing.invalid.cause)
