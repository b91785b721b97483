"""Harmless flaws, which the streaming reader and the stored file's reader must take alike."""

import itertools
import random
import sys
import zlib
from io import BytesIO

import pydicom

from tests.dicom.dataset.support import as_json, ignore_warnings
from tests.dicom.encoded import (
    BIG,
    DEFLATED,
    ENCODINGS,
    EXPLICIT,
    IMPLICIT,
    PREAMBLE,
    UNDEFINED,
    deflated,
    meta,
)
from tests.dicom.test_header import (
    ID,
    ISSUER,
    P1,
    PIXELS,
    PRIVATE,
    Case,
    data_set,
    is_complete,
    nested,
    read,
    reader,
    single_bytes,
)
from tests.support.generate import pieces
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.elements import ElementWalker
from xcwado.dicom.tags import LAST_TAG, TRANSFER_SYNTAX

INSTITUTION, BITS = 0x00080080, 0x00280100
ODD_VRS = ("  ", "\0\0", "??", "--", "lo", "Lo", "XX", "A1", "L\x7f")


def long_element(tag, vr, value):
    return EXPLICIT.element(tag, "OB", value).replace(b"OB", vr.encode(), 1)


class Both(Case):
    def is_whole(self, data):
        """What both readers say, however the data is cut."""
        verdicts = set()
        for chunks in (
            [data],
            [*single_bytes(data[:3000]), data[3000:]],
            pieces(random.Random(1), data, 300),
        ):
            walker = ElementWalker(
                frozenset({TRANSFER_SYNTAX}), {}, through=LAST_TAG, max_bytes=sys.maxsize, max_depth=64
            )
            for chunk in chunks:
                walker.feed(chunk, 0, len(chunk))
            verdicts.add(walker.whole)
        try:
            verdicts.add(bool(as_json(data)))
        except DamagedFile:
            verdicts.add(False)
        self.assertEqual(len(verdicts), 1, data[:400])
        return verdicts.pop()

    def check_both(self, data):
        header = self.read(data)
        self.assertEqual((header.patient, header.study, header.series), (P1, "1.3", "1.4"), data[:400])
        self.assertTrue(self.is_whole(data), data[:400])
        self.assertFalse(self.is_whole(data[:-1]))
        self.assertEqual(as_json(data)["00100020"]["Value"], ["P1"])


class OddVrs(Both):
    def test_short_ones_anywhere(self):
        for e, vr, value in itertools.product((EXPLICIT, BIG), ODD_VRS, (b"", b"Clinic", b"x" * 2000)):
            odd = e.element(INSTITUTION, vr, value)
            twice = odd + e.element(INSTITUTION + 1, vr, value)
            for before in (odd, twice, e.sequence(PRIVATE, e.item(odd + nested(e, 1)), e.item(odd))):
                self.check_both(e.file(data_set(e, before)))
            self.check_both(e.file(e.element(0x00080008, vr, value), data_set(e)))

    def test_the_value_is_read_by_the_dictionary(self):
        data = EXPLICIT.file(data_set(EXPLICIT).replace(b"LO", b"  "))
        self.check_both(data)
        self.assertEqual(as_json(data)["00100020"], {"vr": "LO", "Value": ["P1"]})

    def test_long_ones(self):
        for vr in ("  ", "ob", "ZZ"):
            self.check_both(EXPLICIT.file(data_set(EXPLICIT, long_element(PRIVATE, vr, b"\1\2\3\4"))))

    def test_the_last_of_an_item_or_a_file(self):
        e, odd = EXPLICIT, EXPLICIT.element(0x00420012, "  ", b"text")
        self.check_both(e.file(data_set(e, e.sequence(PRIVATE, *[e.item(odd, True)] * 2, defined=True))))
        self.check_both(e.file(data_set(e)[:-16], odd))

    def test_implicit_lengths_that_look_like_them(self):
        for length in (0x2020, 0x10000, 0x12020, 0x20000):
            data = EXPLICIT.file(data_set(EXPLICIT, IMPLICIT.element(PRIVATE, "", b"\x99" * length)))
            self.assertEqual(reader().feed(data).patient, P1)
            self.assertTrue(self.is_whole(data))

    def test_an_implicit_item_that_begins_with_a_sequence_whose_length_spells_one(self):
        e = IMPLICIT
        for vr in (b"DA", b"LO", b"TM"):
            length = int.from_bytes(vr + b"\1\0", "little")
            inner = e.sequence(
                0x00081199, e.item(e.element(PRIVATE, "", b"\x99" * (length - 16)), True), defined=True
            )
            self.assertEqual(inner[4:6], vr)
            self.check_both(e.file(data_set(e, e.sequence(0x00081115, e.item(inner)))))

    def test_a_cut_in_implicit_pixel_data(self):
        data = EXPLICIT.file(data_set(EXPLICIT)[:-16], IMPLICIT.element(PIXELS, "", bytes(0x80000)))
        self.assertTrue(self.is_whole(data))
        for kept in range(1, 40):
            self.assertFalse(self.is_whole(data[: -0x80008 + kept]), kept)

    def test_only_the_first_element_is_implicit(self):
        self.check_both(EXPLICIT.file(IMPLICIT.element(0x00080000, "", bytes(4)), data_set(EXPLICIT)))

    def test_a_plain_value_that_ends_with_a_delimiter(self):
        odd = EXPLICIT.element(PRIVATE, "OB", b"plain bytes!", UNDEFINED) + EXPLICIT.element(
            0xFFFEE0DD, "", b""
        )
        data = EXPLICIT.file(data_set(EXPLICIT, odd))
        self.check_both(data)
        self.assertEqual(as_json(data)["00091001"], {"vr": "OB", "InlineBinary": "cGxhaW4gYnl0ZXMh"})


class Starts(Both):
    def test_any_start_encoding_and_label(self):
        labels = [meta(e.uid) for e in ENCODINGS] + [meta(DEFLATED), meta(BIG.uid, IMPLICIT), b""]
        for e, start, label in itertools.product(ENCODINGS, (PREAMBLE, b"DICM", bytes(128), b""), labels):
            if (e, label) != (BIG, meta(DEFLATED)):
                self.check_both(start + label + data_set(e, nested(e, 2)))

    def test_deflated_under_another_label(self):
        self.check_both(deflated(data_set(EXPLICIT), EXPLICIT.uid))

    def test_a_command_set(self):
        command = IMPLICIT.element(0, "", b"\x0a\0\0\0") + IMPLICIT.element(0x100, "", b"\1\0")
        for e in (EXPLICIT, IMPLICIT):
            self.check_both(command + data_set(e))
            self.check_both(e.file(command, data_set(e)))


class Order(Both):
    def test_shuffled_tags_give_the_patient_that_pydicom_reads(self):
        ignore_warnings(self)
        values = {
            0x00080018: b"1.2\0",
            0x00180050: b"1 ",
            0x0020000D: b"1.3\0",
            0x00291001: b"ab",
            PIXELS: b"12",
        }
        for seed in range(100):
            rng = random.Random(seed)
            e = rng.choice((EXPLICIT, IMPLICIT))
            elements = [e.element(tag, "UI", value) for tag, value in values.items()]
            elements.append(e.element(ID, "LO", b"P1") + e.element(ISSUER, "LO", b"HO"))
            rng.shuffle(elements)
            data = e.file(
                e.element(0x00080016, "UI", b"1.1\0"), *elements, e.element(0x0020000E, "UI", b"1.4\0")
            )
            expected, header = pydicom.dcmread(BytesIO(data)), self.read(data)
            self.assertEqual(header.patient[:2], (expected.PatientID, expected.IssuerOfPatientID), seed)
            self.assertEqual((header.study, header.series), ("1.3", "1.4"), seed)

    def test_only_so_much_pixel_data_is_held_for_an_id_that_may_never_come(self):
        e = EXPLICIT
        for size, patient in ((1_000_000, P1), (1_100_000, None)):
            data = e.file(e.element(PIXELS, "OB", bytes(size)), e.element(ID, "LO", b"P1"))
            self.assertEqual(read([data]).patient, patient)
            self.assertEqual(read(pieces(random.Random(1), data, 9000)).patient, patient)
        self.assertIsNotNone(reader().feed(data[:2000]))

    def test_the_search_ends_at_the_pixel_data_once_all_is_found(self):
        data = EXPLICIT.file(data_set(EXPLICIT, EXPLICIT.element(0x00291001, "LO", b"ab")))
        self.assertEqual(reader().feed(data[:-4]).patient, P1)


class Padding(Both):
    PADDINGS = (*(bytes(n) for n in (2, 7, 8, 510, 4000)), b" " * 30, b"\xff" * 30, b"\r\n")

    def test_after_pixel_data(self):
        for e, padding in itertools.product(ENCODINGS, (*self.PADDINGS, b"\0", b"\n", bytes(100_000))):
            data = e.file(data_set(e, after=e.element(BITS, "US", b"\1\1"))) + padding
            self.assertTrue(self.is_whole(data) and is_complete([data]), padding[:9])

    def test_after_a_report(self):
        for e in ENCODINGS:
            report = e.file(data_set(e).replace(e.element(PIXELS, "OW", b"\1\2\3\4"), b""))
            for padding in (*self.PADDINGS, bytes(4096), bytes(100_000)):
                self.assertTrue(self.is_whole(report + padding), padding[:9])

    def test_zeros_in_place_of_the_rest_of_an_image(self):
        e = EXPLICIT
        start = e.file(e.element(ID, "LO", b"P1"), e.element(BITS, "US", b"\x08\0"))
        compressed = e.sequence(PIXELS, e.item(b"", True), e.item(b"ab", True), vr="OB")
        for kept, zeros in itertools.product((b"", compressed[:-8]), (2, 8, 512)):
            self.assertFalse(self.is_whole(start + kept + bytes(zeros)))

    def test_other_bytes_are_not_padding(self):
        for rest in (b"\xfa\xff", b"\0\0\1", bytes(16) + b"x"):
            self.assertFalse(self.is_whole(EXPLICIT.file(data_set(EXPLICIT)) + rest))


class Inflating(Case):
    def test_a_flood_of_odd_vrs_is_given_up(self):
        pair = EXPLICIT.element(PRIVATE, "  ", b"") + EXPLICIT.element(PRIVATE, "LO", b"")
        for count, patient in ((1000, P1), (40_000, None)):
            self.assertEqual(reader().feed(deflated(data_set(EXPLICIT, pair * count))).patient, patient)

    def test_the_end_is_not_sought_through_a_stream_that_expands_too_much(self):
        def instance(value):
            return deflated(data_set(EXPLICIT)[:-16] + EXPLICIT.element(PIXELS, "OB", value), level=1)

        rng = random.Random(1)
        self.assertTrue(
            is_complete([instance(b"".join(rng.randbytes(999) + bytes(9001) for _ in range(2400)))])
        )
        bomb = instance(bytes(64 << 20))
        inflated, real = [], zlib.decompressobj

        class Counting:
            def __init__(self, wbits):
                self.inner = real(wbits)

            def __getattr__(self, name):
                return getattr(self.inner, name)

            def decompress(self, data, most):
                inflated.append(len(plain := self.inner.decompress(data, most)))
                return plain

        self.patch(zlib, "decompressobj", Counting)
        self.assertFalse(is_complete([bomb]))
        self.assertLess(sum(inflated), 24 << 20)
