import random
from base64 import b64decode
from types import SimpleNamespace

from lxml import etree
from twisted.trial.unittest import SynchronousTestCase

from tests.dicomweb.test_metadata import Items
from tests.support.generate import mutated, pieces
from tests.support.shared import SHARED, missing
from tests.support.soap import ID, MTOM, PLAIN, RAD_75, Wish, answering, asking, envelope, packed
from xcwado.backends.base import ABSENT, InstanceRef
from xcwado.config.settings import Limits
from xcwado.xds.soap.envelope import EnvelopeReader, SoapFault
from xcwado.xds.soap.mtom import MessageReader
from xcwado.xds.soap.retrieve_request import RetrieveRequestReader, request_body
from xcwado.xds.soap.retrieve_response import RetrieveResponseReader

WORDS = [b"<", b">", b"&", b"=", b"<!--", b"<![CDATA[", b"\r\n--M", b"\xff", b"<a>", b"</s:Body>", b"&#0;"]
REQUEST = SimpleNamespace(action=RAD_75, id=ID)


def read(body, chunks, content_type=MTOM, attachments=None, limits=None):
    limits = limits or Limits()
    message = MessageReader(content_type.encode(), EnvelopeReader(body, limits), attachments, limits)
    for data in chunks:
        message.feed(data, False)
    message.feed(b"", True)
    body.finish()
    return body


def request(chunks, content_type=MTOM):
    found = read(RetrieveRequestReader(100), chunks, content_type)
    return list(found.documents), found.syntaxes


def response(chunks, limits=None):
    files = Items()
    found = read(RetrieveResponseReader({"1", "2", "3"}, files), chunks, MTOM, files, limits)
    return found.status, found.listed, found.failures, sorted(files)


def sample_path(name):
    path = SHARED / "samples/xds" / name
    if not path.exists():
        missing("the XDS samples, ../shared/samples/xds, are absent")
    return path


def sample(name, element):
    return etree.tostring(etree.parse(sample_path(name)).xpath(f"//*[local-name()='{element}']")[0]).decode()


def outcome(reader, chunks):
    try:
        return reader(chunks)
    except SoapFault:
        return None


class Readers(SynchronousTestCase):
    def test_what_is_written_is_read_back(self):
        generator = random.Random(69)
        for _ in range(200):
            word = lambda: "a" + "".join(generator.choices('<&">\té', k=3)) + "z"  # noqa: E731
            documents = list({InstanceRef(*(word() for _ in range(5))): None for _ in range(3)})
            text = envelope(RAD_75, "".join(request_body(documents, ["1.2", "1.1"])))
            self.assertEqual(request(pieces(generator, text, 30), PLAIN), (documents, ["1.2", "1.1"]))

    def test_base64_of_any_length_however_cut(self):
        generator = random.Random(64)
        for _ in range(300):
            files = [generator.randbytes(generator.randint(1, 200)) for _ in "12"]
            sent = list(zip((Wish("1"), Wish("2")), files, strict=True))
            dialect = {"inline": generator.choice([(0,), (0, 1)]), "root_last": generator.random() < 0.5}
            body = answering(REQUEST, sent, [("3", "XDSMissingDocument")], **dialect)
            expected = "PartialSuccess", {"1", "2"}, {"3": ABSENT}, sorted(files)
            self.assertEqual(response(pieces(generator, body, 20)), expected)

    def test_inline_images_do_not_count_towards_the_size_of_the_xml(self):
        data, limits = bytes(300_000), Limits(soap_bytes=5000)
        body = answering(REQUEST, [(Wish("1"), data)], inline=(0,))
        self.assertEqual(response(pieces(random.Random(1), body, 9000), limits)[3], [data])
        self.assertRaises(
            SoapFault, response, [body.replace(b"<s:Body>", b" " * 20_000 + b"<s:Body>")], limits
        )

    def test_nor_do_line_ends_in_them_however_they_are_written(self):
        data, limits = bytes(300_000), Limits(soap_bytes=5000)
        body = answering(REQUEST, [(Wish("1"), data)], inline=(0,))
        for end in (b"\r\n", b"&#13;\n", b"&#xD;&#xA;", b"\n    "):
            chunks = pieces(random.Random(1), body.replace(b"A\n", b"A" + end), 9000)
            self.assertEqual(response(chunks, limits)[3], [data])

    def test_an_identifier_is_never_read_in_part(self):
        text = envelope(RAD_75, asking([Wish()]))
        for whole in (b"1.2.3.1.1", b"1.2.840"):
            self.assertRaises(SoapFault, request, [text.replace(whole, b"9.<x/>" + whole)], PLAIN)

    def test_only_a_reply_relates(self):
        other = '<wsa:RelatesTo>a</wsa:RelatesTo><wsa:RelatesTo RelationshipType="urn:x">b</wsa:RelatesTo>'
        reader = EnvelopeReader(None, Limits())
        reader.feed(envelope(RAD_75, "", other), last=True)
        self.assertEqual(reader.addressing.relates_to, "a")

    def test_damaged_base64(self):
        body = answering(REQUEST, [(Wish("1"), b"ABCD")], inline=(0,))
        for text in (b"QUJDRA", b"QUJDRA==QUJD", b"QU*DRA==", "QUJDRÄ=".encode()):
            self.assertRaises(SoapFault, response, [body.replace(b"QUJDRA==", text)])

    def test_only_faults_are_raised_and_chunking_changes_nothing(self):
        generator = random.Random(75)
        answer = answering(REQUEST, [(Wish("1"), b"inline"), (Wish("2"), b"attached")], inline=(0,))
        for reader, text in ((request, packed(envelope(RAD_75, asking([Wish()])))), (response, answer)):
            refused = 0
            for _ in range(1000):
                data = mutated(generator, text, WORDS)
                whole = outcome(reader, [data])
                self.assertEqual(outcome(reader, pieces(generator, data, 50)), whole, data)
                refused += whole is None
            self.assertTrue(300 < refused < 1000, refused)

    def test_nists_own_messages(self):
        body = sample("rad69-request-two-communities.nist.xml", "RetrieveImagingDocumentSetRequest")
        documents, syntaxes = request([envelope(RAD_75, body)], PLAIN)
        self.assertEqual((len(documents), len({d.community for d in documents}), len(syntaxes)), (7, 2, 1))
        body = sample("rad75-response-failure.nist-testplan.xml", "RetrieveDocumentSetResponse")
        found = read(RetrieveResponseReader((), Items()), [envelope(RAD_75, body)], PLAIN)
        self.assertEqual((found.status, found.general_failure is None), ("Failure", False))

    def test_public_responses(self):
        unknown = "1.3.6.1.4.1.21367.201599.3.201607011606000.1.999"
        body = sample("rad75-response-partial.nist-testplan.xml", "RetrieveDocumentSetResponse")
        body = envelope(RAD_75, body.replace(">...<", "><"))
        found = read(RetrieveResponseReader({unknown}, Items()), [body], PLAIN)
        self.assertEqual((found.status, found.failures), ("PartialSuccess", {unknown: ABSENT}))

        files, text = Items(), sample("iti43-response-inline-base64.ihe.xml", "Envelope")
        read(RetrieveResponseReader((), files), pieces(random.Random(1), text.encode(), 9), PLAIN)
        expected = etree.fromstring(text).xpath("//*[local-name()='Document']/text()")
        self.assertEqual((list(files), len(files)), ([b64decode(each) for each in expected], 2))

        uid = "1.3.6.1.4.1.21367.2017.2.1.75.20200922130227623"
        text = sample("iti43-response-xop.epr.xml", "Envelope")
        found = read(RetrieveResponseReader({uid}, Items()), [text.encode()], PLAIN)
        self.assertEqual((found.status, found.listed, found.has_inline), ("Success", {uid}, False))

    def test_a_public_package_from_cxf(self):
        data, files = sample_path("iti43-mtom-response-cxf.openhim.txt").read_bytes(), Items()
        content_type = f'multipart/related; boundary="{data.split()[0][2:].decode()}"'
        found = read(
            RetrieveResponseReader((), files), [b"\r\n".join(data.splitlines())], content_type, files
        )
        self.assertEqual((found.status, list(files)), ("Success", [b"My test document"]))

    def test_a_public_fault(self):
        reader = EnvelopeReader(RetrieveResponseReader((), Items()), Limits())
        reader.feed(sample_path("soap12-fault-mtom-required.nist.xml").read_bytes(), True)
        self.assertEqual((reader.fault, reader.blames_envelope), ("Sender", False))
        self.assertIn("MTOM", reader.fault_reason)


class Bounds(SynchronousTestCase):
    def asked(self, header, size=100_000):
        text = envelope(RAD_75, asking([Wish()]), header)
        return request((text[at : at + size] for at in range(0, len(text), size)), PLAIN)

    def test_what_would_cost_more_than_its_size(self):
        attributes = "".join(f' a{n}=""' for n in range(10_000))
        for header, words in (
            (f'<h xmlns="urn:{"n" * 509}"/>', "namespace"),
            (f'<h xmlns="urn:{"n" * 100_000}"/>', "a tag or a comment"),
            (f"<h{attributes}/>", "a tag or a comment"),
            (f"<{'h' * 40_000}/>", "a tag or a comment"),
            (f"<!--{' ' * 40_000}-->", "a tag or a comment"),
            (f"<h>&#{'0' * 40_000}65;</h>", "a tag or a comment"),
            ("<a-header-of-a-usual-length/>" * 12_000, "too many elements"),
            ("<h/>" * 30_000, "too many elements"),
            ('<h a="" b="" c=""/>' * 10_000, "too many elements"),
        ):
            for size in (7, 5000, 1 << 20):
                self.assertIn(words, self.assertRaises(SoapFault, self.asked, header, size).cause)

    def test_what_is_within_the_bounds_however_it_is_cut(self):
        for header in (
            f'<h xmlns="urn:{"n" * 508}"/>',
            f'<h a="{"a" * (32 * 1024 - 9)}"/>' * 3,
            f"<h>{'&amp;' * 20_000}<![CDATA[{'c' * 100_000}]]></h>",
            "<h/>" * 9000,
        ):
            for size in (7, 5000, 1 << 20):
                self.assertEqual(self.asked(header, size), self.asked(""))

    def test_a_long_tag_that_trickles_in_is_not_read_again_for_each_byte(self):
        reader, steps = EnvelopeReader(None, Limits()), []
        parse = reader._parse
        self.patch(reader, "_parse", lambda data, last: steps.append(last) or parse(data, last))
        for byte in b"<a" + b" " * 30_000:
            reader.feed(bytes([byte]))
        self.assertLess(len(steps), 1100)

    def test_text_does_not_buy_more_elements_than_the_limit_allows(self):
        body = answering(REQUEST, [(Wish("1"), bytes(600_000))], inline=(0,))
        body = body.replace(b"</xds:Document>", b"</xds:Document>" + b"<a/>" * 20_000)
        self.assertEqual(response([body])[1], {"1"})
        self.assertIn(
            "too many", self.assertRaises(SoapFault, response, [body], Limits(soap_bytes=200_000)).cause
        )

    def test_a_flood_of_elements_in_the_body(self):
        body = answering(REQUEST, []).replace(
            b"<rs:RegistryErrorList>", b"<rs:RegistryErrorList>" + b"<a/>" * 20_000
        )
        self.assertIn("too many elements", self.assertRaises(SoapFault, response, [body]).cause)

    def test_a_flood_of_empty_parts(self):
        body = answering(REQUEST, []).replace(b"--M--", b"--M\r\n\r\n\r\n" * 2000 + b"--M--")
        self.assertIn("too many parts", self.assertRaises(SoapFault, response, [body]).cause)
