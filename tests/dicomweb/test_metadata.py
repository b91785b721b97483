import json
import random
from itertools import product

from twisted.trial.unittest import SynchronousTestCase

from tests.fuzz.cost import check_growth
from tests.fuzz.targets.bodies import metadata_xml
from tests.support.generate import Amplification, mutated, pieces
from xcwado.dicom.header import Patient
from xcwado.dicomweb.metadata import JsonArrayReader, header_reader
from xcwado.dicomweb.multipart import MultipartError


def value(*values, vr="LO"):
    return {"vr": vr, "Value": list(values)}


DATASET = {
    "00080016": value("1.2"),
    "00080018": value("1.2.3"),
    "00081120": value({"00100020": value("NESTED"), "0020000D": value("9")}, {}, vr="SQ"),
    "00091001": value('"00100020":{"Value":["QUOTED"]}},{\\'),
    "00100010": value({"Alphabetic": "Müller^Jo", "Phonetic": "m"}, vr="PN"),
    "00100020": value("P1"),
    "00100021": value("H"),
    "00100024": value({"00400032": value("2.999"), "00400033": value("ISO")}, vr="SQ"),
    "0020000D": value("4"),
}
XML = """<?xml version="1.0"?><NativeDicomModel xmlns="x">
<DicomAttribute tag="00080018"><Value number="1">1.2.3</Value><Value number="2">9</Value></DicomAttribute>
<DicomAttribute tag="00081120"><Item number="1">
 <DicomAttribute tag="00100020"><Value number="1">NESTED</Value></DicomAttribute></Item></DicomAttribute>
<DicomAttribute tag="00100010"><PersonName number="1"><Alphabetic><FamilyName>Müller</FamilyName>
 <GivenName>Jo</GivenName></Alphabetic><Phonetic><FamilyName>m</FamilyName></Phonetic></PersonName>
</DicomAttribute>
<DicomAttribute tag="00100020"><Value number="1">P&#49;</Value></DicomAttribute>
<DicomAttribute tag="00100021"><Value number="1">H</Value></DicomAttribute>
<DicomAttribute tag="00100024"><Item number="1">
 <DicomAttribute tag="00400032"><Value number="1">2.999</Value></DicomAttribute>
 <DicomAttribute tag="00400033"><Value number="1">ISO</Value></DicomAttribute></Item></DicomAttribute>
<DicomAttribute tag="0020000d"><Value number="1">4</Value></DicomAttribute></NativeDicomModel>""".encode()
PATIENT = Patient("P1", "H", "2.999", "ISO", "Müller^Jo==m")
WORDS = [b'"', b"\\", b"{", b"}", b"[", b"]", b",", b"null", b"\\ud800", b"<", b"&"]


class Items(list):
    def part_began(self, _headers):
        self.append(b"")

    def part_data(self, data, start, end):
        self[-1] += data[start:end]

    def part_ended(self):
        """Each is complete when the next begins."""


def items(chunks):
    reader, found = JsonArrayReader(), Items()
    for data in chunks:
        reader.feed(data, found)
    reader.finish(found)
    return found


def header(media_type, chunks, limit=10_000):
    reader = header_reader(media_type, limit)
    return next(filter(None, map(reader.feed, chunks)), None) or reader.finish()


def random_value(generator, depth):
    if depth == 0 or generator.random() < 0.3:
        return "".join(generator.choices('"\\{}[], a', k=generator.randint(0, 6)))
    inner = [random_value(generator, depth - 1) for _ in range(generator.randint(0, 3))]
    return inner if generator.random() < 0.5 else {random_value(generator, 0): each for each in inner}


class Arrays(SynchronousTestCase):
    def test_any_data_sets_however_cut(self):
        generator = random.Random(8259)
        for _ in range(1500):
            sets = [{"a": random_value(generator, 4)} for _ in range(generator.randint(0, 4))]
            text = json.dumps(sets, indent=generator.choice([None, 1])).encode()
            self.assertEqual([json.loads(item) for item in items(pieces(generator, text, 9))], sets, text)

    def test_a_lone_data_set_and_a_byte_order_mark(self):
        self.assertEqual(items([b"\xef\xbb\xbf {}\n"]), [b"{}"])

    def test_no_cut_is_whole(self):
        text = json.dumps([DATASET, DATASET]).encode()
        for end in range(1, len(text)):
            self.assertRaises(MultipartError, items, [text[:end]])

    def test_what_is_no_array_of_data_sets(self):
        for text in (b"[1]", b"[{},]", b"[{}{}]", b"[{},null,{}]", b"[{}][{}]", b"<html>", b"[{}}]", b"{}{}"):
            self.assertRaises(MultipartError, items, [text])

    def test_text_between_two_data_sets_does_not_make_them_one(self):
        one = json.dumps(DATASET).encode()
        for first, between, second in product((one, b"{}"), (b'"x"', b'"}"', b'"x":1'), (one, b"{}")):
            self.assertRaises(MultipartError, items, [b"[%b,%b,%b]" % (first, between, second)])


class Headers(SynchronousTestCase):
    def test_a_long_tag_is_not_read_again_for_each_piece(self):
        check_growth(metadata_xml, Amplification((b'<a b="', b'"/>'), (b"c",)), segmented=True)

    def test_the_patient_just_after_a_long_tag(self):
        text = XML.replace(b"?><", b"?><!--%b--><" % (b"c" * 5000))
        for size in (1, 700, 4000):
            chunks = [text[at : at + size] for at in range(0, len(text), size)]
            self.assertEqual(header("application/xml", chunks).patient, PATIENT)

    def test_only_the_top_level_counts(self):
        generator = random.Random(18)
        backwards = dict(reversed(DATASET.items()))
        texts = [("application/json", json.dumps(each).encode()) for each in (DATASET, backwards)]
        for media_type, text in [*texts, ("application/dicom+xml", XML)]:
            for chunks in ([text], *(pieces(generator, text, 40) for _ in range(30))):
                found = header(media_type, chunks)
                self.assertEqual((found.patient, found.sop_instance, found.study), (PATIENT, "1.2.3", "4"))

    def test_an_issuer_after_hundreds_of_links(self):
        links = value(*[{"00291010": {"vr": "OB", "BulkDataURI": "https://pacs.test/" + "1" * 80}}] * 900)
        late = {"00100021": DATASET["00100021"]}
        text = json.dumps({t: a for t, a in DATASET.items() if t not in late} | {"52009230": links} | late)
        found = header("application/json", pieces(random.Random(1), text.encode(), 9000), 1 << 20)
        self.assertEqual(found.patient, PATIENT)

    def test_it_gives_up_at_its_limit(self):
        text = json.dumps({"00080005": value("x" * 5000)} | DATASET).encode()
        self.assertIsNone(header_reader("application/json", 1000).feed(text).patient)

    def test_entities_are_not_expanded(self):
        text = XML.replace(b"?><", b'?><!DOCTYPE a [<!ENTITY p "P2">]><').replace(b"P&#49;", b"&p;")
        self.assertIsNone(header("application/xml", [text]).patient)

    def test_nothing_is_raised_and_the_text_can_be_stored(self):
        generator = random.Random(19)
        for media_type, text in (
            ("application/json", json.dumps(DATASET).encode()),
            ("application/xml", XML),
        ):
            found = [header(media_type, [mutated(generator, text, WORDS)]).patient for _ in range(1500)]
            self.assertIn(b"P1", "".join("".join(patient) for patient in found if patient).encode())
