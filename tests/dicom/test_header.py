import itertools
import random
import tracemalloc
import warnings
import zlib

import pydicom
from twisted.trial.unittest import SynchronousTestCase

from tests.dicom.encoded import (
    BIG,
    BUNDLED,
    DEFLATED,
    ENCODINGS,
    EXPLICIT,
    IMPLICIT,
    PREAMBLE,
    UNDEFINED,
    bundled,
    deflated,
    meta,
)
from tests.support.generate import mutated, pieces
from xcwado.dicom.elements import MAX_VALUE
from xcwado.dicom.header import PATIENT, EndFinder, Header, HeaderReader, Patient
from xcwado.dicom.tags import SERIES

NAME, ID, ISSUER, UNIVERSAL_ID, ID_TYPE = 0x00100010, 0x00100020, 0x00100021, 0x00400032, 0x00400033
PRIVATE, PIXELS = 0x00091001, 0x7FE00010
NOTHING = Header(None, "", "", "", "", "")
P1 = Patient("P1", "", "", "", "")


def reader(max_bytes=8 << 20, max_depth=64, through=SERIES):
    return HeaderReader(max_bytes=max_bytes, max_depth=max_depth, through=through)


def read(chunks, **limits):
    subject = reader(**limits)
    return next(filter(None, map(subject.feed, chunks)), None) or subject.finish()


def is_complete(chunks, max_depth=64):
    finder = EndFinder(max_depth=max_depth)
    for chunk in chunks:
        finder.feed(chunk)
    return finder.complete


def single_bytes(data):
    return (data[at : at + 1] for at in range(len(data)))


def complete_at(data):
    """Every length at which `data` would pass for whole."""
    finder, lengths = EndFinder(max_depth=64), []
    for length, byte in enumerate(single_bytes(data), 1):
        finder.feed(byte)
        if finder.complete:
            lengths.append(length)
    return lengths


def data_set(encoding, before=b"", after=b""):
    """Patient P1 in series 1.4, with more elements on either side of the id."""
    return (
        encoding.element(0x00080016, "UI", b"1.1\0")
        + encoding.element(0x00080018, "UI", b"1.2\0")
        + before
        + encoding.element(ID, "LO", b"P1")
        + after
        + encoding.element(0x0020000D, "UI", b"1.3\0")
        + encoding.element(SERIES, "UI", b"1.4\0")
        + encoding.element(PIXELS, "OW", b"\1\2\3\4")
    )


def nested(encoding, depth):
    content = encoding.element(ID, "LO", b"NESTED")
    for _ in range(depth):
        content = encoding.sequence(PRIVATE, encoding.item(content))
    return content


def peak_memory(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


class Case(SynchronousTestCase):
    def read(self, data, **limits):
        """The header, which must not depend on how the data is cut."""
        header = read([data], **limits)
        self.assertEqual(read(single_bytes(data), **limits), header)
        for longest in (20, 300, 3000):
            self.assertEqual(read(pieces(random.Random(len(data)), data, longest), **limits), header)
        return header

    def check(self, data, patient=P1):
        """Both readers get through a file that was made around `data_set`."""
        header = self.read(data)
        self.assertEqual(header._replace(transfer_syntax=""), Header(patient, "1.1", "1.2", "", "1.3", "1.4"))
        self.assertEqual(complete_at(data), [len(data)])
        self.assertTrue(is_complete([data]))


class BundledFiles(Case):
    def test_agreement_with_pydicom(self):
        paths = [path for path in sorted(BUNDLED.rglob("*")) if path.is_file() and path.suffix != ".pyc"]
        patients = 0
        for path in paths:
            data = path.read_bytes()
            expected, has_pixels = self.by_pydicom(path, data)
            patients += expected.patient is not None
            self.assertEqual(self.read(data), expected, path.name)
            self.assertEqual(read([data], through=PATIENT)[:4], expected[:4], path.name)
            whole = has_pixels and "truncated" not in path.name
            self.assertEqual(is_complete([data]), whole, path.name)
            self.assertEqual(is_complete(pieces(random.Random(1), data, 500)), whole, path.name)
        self.assertGreater(patients, 150)

    def by_pydicom(self, path, data):
        if path.suffix != ".dcm" and data[128:132] != b"DICM":
            return NOTHING, False

        def text(source, keyword):
            value = source.get(keyword) or ""
            return (
                "\\".join(map(str, value)) if isinstance(value, pydicom.multival.MultiValue) else str(value)
            )

        with warnings.catch_warnings(action="ignore"):
            file = pydicom.dcmread(path, force=True)
            [qualifiers] = file.get("IssuerOfPatientIDQualifiersSequence") or [{}]
            patient = Patient(
                text(file, "PatientID"),
                text(file, "IssuerOfPatientID"),
                text(qualifiers, "UniversalEntityID"),
                text(qualifiers, "UniversalEntityIDType"),
                text(file, "PatientName"),
            )
            header = Header(
                patient if patient.id or patient.name else None,
                text(file, "SOPClassUID") or text(file.file_meta, "MediaStorageSOPClassUID"),
                text(file, "SOPInstanceUID") or text(file.file_meta, "MediaStorageSOPInstanceUID"),
                text(file.file_meta, "TransferSyntaxUID"),
                text(file, "StudyInstanceUID"),
                text(file, "SeriesInstanceUID"),
            )
        return header, "PixelData" in file

    def test_no_cut_looks_whole(self):
        for name in (
            "MR_small_implicit.dcm",
            "MR_small_bigendian.dcm",
            "SC_rgb_rle_2frame.dcm",
            "JPEG2000-embedded-sequence-delimiter.dcm",
            "liver_1frame.dcm",
        ):
            self.assertEqual(complete_at(bundled(name)), [len(bundled(name))], name)

    def test_only_what_follows_the_image_can_be_lost_unnoticed(self):
        data = bundled("CT_small.dcm")
        self.assertEqual(complete_at(data), [data.rindex(EXPLICIT.tag(0xFFFCFFFC)), len(data)])
        data = bundled("image_dfl.dcm")  # it has a gzip trailer
        self.assertEqual(complete_at(data), list(range(len(data) - 8, len(data) + 1)))

    def test_damage_never_raises_and_cuts_make_no_difference(self):
        generator = random.Random(2)
        words = [b"\xff" * 4, b"SQ", b"UN", b"\x1b$B", bytes(4), EXPLICIT.tag(PATIENT)]
        words += [EXPLICIT.tag(tag) for tag in (0xFFFEE000, 0xFFFEE00D, 0xFFFEE0DD)]
        names = ("CT_small.dcm", "rtplan.dcm", "UN_sequence.dcm", "MR_small_bigendian.dcm", "image_dfl.dcm")
        samples = [bundled(name)[:1500] for name in names]
        samples.append((BUNDLED / "charset_files/chrH32.dcm").read_bytes()[:900])
        for e, defined in itertools.product(ENCODINGS, (False, True)):
            item = e.item(nested(e, 1) + e.element(UNIVERSAL_ID, "UT", b"1.22"), defined)
            samples.append(e.file(data_set(e, nested(e, 2), e.sequence(PATIENT, item, defined=defined))))
        with warnings.catch_warnings(action="error"):
            for sample in samples * 150:
                data = sample[:128] + mutated(generator, sample[128:], words)
                chunks = list(pieces(generator, data))
                self.assertEqual(read(chunks), read([data]), data)
                self.assertEqual(is_complete(chunks), is_complete([data]), data)


class Feeding(Case):
    def test_the_header_comes_with_the_first_element_past_it(self):
        data = EXPLICIT.file(data_set(EXPLICIT))
        past = data.index(EXPLICIT.tag(0x0020000D)) + 8
        subject = reader(through=PATIENT)
        self.assertIsNone(subject.feed(data, 0, past - 1))
        self.assertEqual(subject.feed(data, past - 1, past), Header(P1, "1.1", "1.2", EXPLICIT.uid, "", ""))

    def test_only_the_given_range_is_read(self):
        for data in (
            bundled("CT_small.dcm"),
            bundled("image_dfl.dcm"),
            data_set(EXPLICIT, nested(EXPLICIT, 9)),
        ):
            subject = reader()
            results = (
                subject.feed(b"\xff" * 7 + piece + b"\xff" * 200, 7, 7 + len(piece))
                for piece in (cut for whole in pieces(random.Random(3), data, 200) for cut in (b"", whole))
            )
            self.assertEqual(next(filter(None, results)), read([data]))

    def test_a_cut_gives_what_was_learnt_but_never_half_an_id(self):
        data = EXPLICIT.file(data_set(EXPLICIT))
        known = data.index(b"P1") + 2
        for length in range(len(data)):
            self.assertEqual(read([data[:length]]).patient, P1 if length >= known else None)

    def test_what_is_not_dicom_is_given_up_at_once(self):
        for start in (b"", b"\xff\xd8\xff\xe0", b"<html>", b"\0\0\0\x20ftyp", b"%PDF-1.4"):
            self.assertEqual(reader().feed(start.ljust(132, b"\0")), NOTHING)
            self.assertEqual(self.read(start), NOTHING)
            self.assertEqual(complete_at(start.ljust(200, b"\0")), [])


class Encodings(Case):
    def test_any_encoding_under_any_label(self):
        labels = [e.uid for e in ENCODINGS] + ["1.2.840.10008.1.2.4.90", "1.3.9.9", ""]
        for encoding, label in itertools.product(ENCODINGS, labels):
            data = PREAMBLE + meta(label) + data_set(encoding, nested(encoding, 2))
            self.check(data)
            self.assertEqual(read([data]).transfer_syntax, label)

    def test_no_preamble_or_no_meta(self):
        for e, preamble, has_meta in itertools.product(ENCODINGS, (PREAMBLE, b"DICM", b""), (True, False)):
            self.check(preamble + meta(e.uid) * has_meta + data_set(e, nested(e, 2)))

    def test_shorter_than_a_preamble(self):
        self.assertEqual(self.read(IMPLICIT.element(ID, "LO", b"P1")).patient, P1)

    def test_a_preamble_that_looks_like_elements(self):
        decoy = EXPLICIT.element(ID, "LO", b"DECOY ").ljust(128, b"\xff")
        self.check(decoy + EXPLICIT.file(data_set(EXPLICIT))[128:])

    def test_odd_file_meta(self):
        for group in (
            *(EXPLICIT.element(0x00020000, "UL", n.to_bytes(4, "little")) + meta(BIG.uid) for n in (0, 9999)),
            meta(BIG.uid, IMPLICIT),
            meta(BIG.uid, BIG),
            meta(BIG.uid) + IMPLICIT.element(0x00000100, "US", b"\1\0"),
            meta(BIG.uid) + EXPLICIT.sequence(0x00020200, EXPLICIT.item(b"")),
        ):
            self.check(PREAMBLE + group + data_set(BIG))

    def test_an_implicit_length_that_spells_a_vr(self):
        large = IMPLICIT.element(0x00080001, "", bytes(int.from_bytes(b"LO", "little")))
        self.check(IMPLICIT.file(large, data_set(IMPLICIT)))
        unknown = EXPLICIT.sequence(PRIVATE, IMPLICIT.item(large), vr="UN")
        self.check(EXPLICIT.file(data_set(EXPLICIT, unknown)))

    def test_odd_elements_in_an_explicit_data_set(self):
        for odd in (
            IMPLICIT.element(PRIVATE, "", b"text"),
            IMPLICIT.sequence(PRIVATE, IMPLICIT.item(IMPLICIT.element(ID, "", b"NESTED"))),
            EXPLICIT.element(PRIVATE, "ZZ", b"text"),
            EXPLICIT.element(PRIVATE, "XX", b"text"),
            EXPLICIT.element(PRIVATE, "LO", b"odd"),
        ):
            self.check(EXPLICIT.file(data_set(EXPLICIT, odd)))


class Deflate(Case):
    def test_every_deflated_syntax_and_a_wrong_label(self):
        for syntax in (DEFLATED, "1.2.840.10008.1.2.4.95", "1.2.840.10008.1.2.4.205", EXPLICIT.uid):
            self.check(deflated(data_set(EXPLICIT, nested(EXPLICIT, 2)), syntax))

    def test_labelled_deflated_but_is_not_or_is_implicit(self):
        for encoding in (EXPLICIT, IMPLICIT):
            self.check(PREAMBLE + meta(DEFLATED) + data_set(encoding))
            self.check(deflated(data_set(encoding)))

    def test_wrappers(self):
        for wbits in (15, 31):
            self.check(deflated(data_set(EXPLICIT), wbits=wbits))

    def test_streams_that_start_like_file_meta(self):
        filler = EXPLICIT.element(PRIVATE, "LO", bytes(256 - 8 - len(data_set(EXPLICIT))))
        self.check(deflated(data_set(EXPLICIT, filler), level=0))
        for flush in (zlib.Z_SYNC_FLUSH, zlib.Z_PARTIAL_FLUSH):
            deflater = zlib.compressobj(wbits=-15)
            stream = deflater.flush(flush) + deflater.flush(zlib.Z_FULL_FLUSH)
            stream += deflater.compress(data_set(EXPLICIT)) + deflater.flush()
            self.check(PREAMBLE + meta(DEFLATED) + stream)

    def test_damage_after_the_patient_does_not_hide_the_patient(self):
        deflater = zlib.compressobj(wbits=-15)
        stream = deflater.compress(data_set(EXPLICIT)) + deflater.flush(zlib.Z_SYNC_FLUSH) + b"\xff" * 9
        data = PREAMBLE + meta(DEFLATED) + stream
        self.assertEqual((self.read(data).patient, complete_at(data)), (P1, []))

    def test_a_short_trailer_or_zeros_may_follow(self):
        data = deflated(data_set(EXPLICIT))
        trailers = b"x", b"x" * 9, b"x" * 9 + bytes(9000), b"x" * 10, bytes(9000) + b"x"
        self.assertEqual([is_complete([data + each]) for each in trailers], [True] * 3 + [False] * 2)


class Sequences(Case):
    def test_nested_patients_are_not_the_patient(self):
        for e, defined, defined_item in itertools.product(ENCODINGS, (True, False), (True, False)):
            other = b"".join(
                e.element(tag, "LO", b"NESTED") for tag in (NAME, ID, ISSUER, SERIES, UNIVERSAL_ID)
            )
            other += e.sequence(PATIENT, e.item(e.element(UNIVERSAL_ID, "UT", b"NESTED")))
            items = [e.item(content, defined_item) for content in (other, b"", other)]
            before, after = (e.sequence(tag, *items, defined=defined) for tag in (PRIVATE, 0x00101002))
            self.check(e.file(data_set(e, before, after)))
            self.assertIsNone(self.read(e.file(before, after)).patient)

    def test_unknown_vr_of_undefined_length(self):
        for outer, inner in itertools.product((EXPLICIT, BIG), (IMPLICIT, EXPLICIT)):
            unknown = outer.sequence(PRIVATE, inner.item(nested(inner, 2)), vr="UN", inside=inner)
            self.check(outer.file(data_set(outer, unknown)))

    def test_items_in_the_other_encoding(self):
        for outer, inner in ((EXPLICIT, IMPLICIT), (IMPLICIT, EXPLICIT)):
            self.check(outer.file(data_set(outer, outer.sequence(PRIVATE, inner.item(nested(inner, 1))))))

    def test_missing_and_stray_delimiters(self):
        e = EXPLICIT
        unclosed = e.item(nested(e, 0))[:-8]
        self.check(e.file(data_set(e, e.sequence(PRIVATE, unclosed, unclosed))))
        self.check(e.file(data_set(e, e.sequence(PRIVATE, defined=True) + e.element(0xFFFEE0DD, "", b""))))

    def test_an_item_outside_a_sequence_ends_the_reading(self):
        data = EXPLICIT.file(data_set(EXPLICIT, after=EXPLICIT.item(nested(EXPLICIT, 0))))
        self.assertEqual(reader().feed(data), Header(P1, "1.1", "1.2", EXPLICIT.uid, "", ""))
        self.assertEqual(complete_at(data), [])

    def test_issuer_qualifiers_come_from_their_first_item(self):
        forms = [(e, "SQ", e) for e in ENCODINGS] + [(EXPLICIT, "UN", IMPLICIT), (BIG, "UN", IMPLICIT)]
        for (outer, vr, e), defined, defined_item in itertools.product(forms, (True, False), (True, False)):
            other = e.element(UNIVERSAL_ID, "UT", b"9.99") + e.element(ID_TYPE, "CS", b"DNS ")
            first = e.element(ID, "LO", b"NESTED") + e.element(UNIVERSAL_ID, "UT", b"1.22")
            first += e.element(ID_TYPE, "CS", b"ISO ") + e.sequence(0x00400036, e.item(other))
            items = e.item(first, defined_item), e.item(other, defined_item)
            for count, expected in ((0, ("", "")), (1, ("1.22", "ISO")), (2, ("1.22", "ISO"))):
                after = outer.element(ISSUER, "LO", b"HOSP")
                after += outer.sequence(PATIENT, *items[:count], defined=defined, vr=vr, inside=e)
                self.check(outer.file(data_set(outer, after=after)), Patient("P1", "HOSP", *expected, ""))

    def test_qualifiers_that_overrun_their_length_end_the_reading(self):
        after = EXPLICIT.element(PATIENT, "SQ", EXPLICIT.item(nested(EXPLICIT, 0)), 12)
        self.assertEqual(reader().feed(EXPLICIT.file(data_set(EXPLICIT, after=after))).patient, P1)


class Values(Case):
    def test_wrong_vrs_and_padding(self):
        for vr, value in itertools.product(("LO", "UI", "UN", "UT", "OB"), (b"P1", b"P1\0\0", b" P1 ")):
            self.assertEqual(self.read(EXPLICIT.file(EXPLICIT.element(ID, vr, value))).patient, P1)

    def test_a_name_or_an_id_makes_a_patient(self):
        e = EXPLICIT
        self.assertEqual(self.read(e.file(e.element(NAME, "PN", b"A^B "))).patient, ("", "", "", "", "A^B"))
        self.assertIsNone(
            self.read(e.file(e.element(ID, "LO", b"  "), e.element(ISSUER, "LO", b"HO"))).patient
        )

    def test_the_sop_uids_fall_back_to_the_file_meta(self):
        data = EXPLICIT.file(EXPLICIT.element(0x00080016, "UI", b""))
        self.assertEqual(self.read(data), Header(None, "1.8", "1.9", EXPLICIT.uid, "", ""))

    def test_the_character_set_is_the_top_level_one(self):
        e = EXPLICIT
        data = e.file(
            e.element(0x00080005, "CS", b"ISO_IR 144"),
            e.sequence(PRIVATE, e.item(e.element(0x00080005, "CS", b"ISO_IR 126"))),
            *(e.element(tag, "LO", b"\xe9 ") for tag in (NAME, ID, ISSUER)),
        )
        self.assertEqual(self.read(data).patient, ("щ", "щ", "", "", "щ"))

    def test_long_values_are_cut(self):
        for length in (MAX_VALUE - 1, MAX_VALUE, MAX_VALUE + 1, 5000):
            data = EXPLICIT.file(data_set(EXPLICIT, EXPLICIT.element(NAME, "UN", b"x" * length)))
            self.check(data, P1._replace(name="x" * min(length, MAX_VALUE)))


class Limits(Case):
    def test_bytes(self):
        plain = data_set(EXPLICIT, EXPLICIT.element(PRIVATE, "OB", bytes(3000)))
        for data, syntax in ((EXPLICIT.file(plain), EXPLICIT.uid), (deflated(plain), DEFLATED)):
            needed = len(PREAMBLE + meta(syntax)) + plain.index(b"P1") + 2
            self.assertEqual(self.read(data, max_bytes=needed).patient, P1)
            self.assertEqual(
                self.read(data, max_bytes=needed - 1), Header(None, "1.1", "1.2", syntax, "", "")
            )
            self.assertIsNotNone(reader(max_bytes=needed - 1).feed(data))

    def test_a_value_that_ends_past_the_limit_is_not_waited_for(self):
        data = EXPLICIT.file(EXPLICIT.element(PRIVATE, "OB", b"", 8 << 20))
        self.assertEqual(reader().feed(data), Header(None, "1.8", "1.9", EXPLICIT.uid, "", ""))

    def test_a_deflate_stream_that_yields_nothing(self):
        data = PREAMBLE + meta(DEFLATED) + b"\0\0\0\xff\xff" * 1000
        self.assertEqual(reader(max_bytes=5000).feed(data), Header(None, "1.8", "1.9", DEFLATED, "", ""))

    def test_depth(self):
        for encoding in ENCODINGS:
            self.check(encoding.file(data_set(encoding, nested(encoding, 64))))
            data = encoding.file(data_set(encoding, nested(encoding, 65)))
            self.assertEqual(reader().feed(data), Header(None, "1.1", "1.2", encoding.uid, "", ""))
            self.assertEqual((is_complete([data]), is_complete([data], 65)), (False, True))

    def test_many_tiny_elements(self):
        data = EXPLICIT.file(data_set(EXPLICIT, EXPLICIT.element(PRIVATE, "LO", b"") * 100_000))
        self.assertEqual(read(pieces(random.Random(4), data, 1 << 18)).patient, P1)

    def test_chunks_and_large_values_are_not_copied(self):
        data = EXPLICIT.file(data_set(EXPLICIT, EXPLICIT.element(PRIVATE, "OB", bytes(4 << 20))))
        chunks = [data[:135], data[135 : 1 << 20], data[1 << 20 :]]
        result, peak = peak_memory(lambda: (read(chunks).patient, is_complete(chunks)))
        self.assertEqual(result, (P1, True))
        self.assertLess(peak, 20_000)

    def test_a_deflate_bomb(self):
        data = deflated(data_set(EXPLICIT, EXPLICIT.element(PRIVATE, "OB", bytes(16 << 20))))
        result, peak = peak_memory(
            lambda: (read([data]).patient, read([data], max_bytes=17 << 20).patient, is_complete([data]))
        )
        self.assertEqual(result, (None, P1, True))
        self.assertLess(peak, 400_000)


class Ends(Case):
    def test_every_kind_of_pixel_data(self):
        for e in ENCODINGS:
            fragments = (
                e.item(content, True) for content in (b"", e.element(0xFFFEE0DD, "", b""), bytes(2000))
            )
            for pixels in (
                e.element(0x7FE00008, "OF", bytes(8)),
                e.element(0x7FE00009, "OD", bytes(8)),
                e.element(PIXELS, "OW", bytes(2000)),
                e.sequence(PIXELS, *fragments, vr="OB"),
            ):
                image = e.file(e.element(ID, "LO", b"P1"), e.element(0x7FE00001, "OB", bytes(8)), pixels)
                signed = image + e.sequence(0xFFFAFFFA, e.item(nested(e, 1)))
                self.assertEqual(complete_at(signed), [len(image), len(signed)])

    def test_an_icon_is_not_the_image(self):
        e = EXPLICIT
        for icon in (e.element(PIXELS, "OB", b"12"), e.sequence(PIXELS, e.item(b"12", True), vr="OB")):
            self.assertEqual(complete_at(e.file(e.sequence(0x00880200, e.item(icon)))), [])

    def test_larger_than_any_length_field(self):
        e, block = EXPLICIT, bytes(1 << 20)
        fragment = [e.element(0xFFFEE000, "", b"", 3 << 30)] + [block] * 3072
        chunks = [e.file(e.element(PIXELS, "OB", b"", UNDEFINED)), *fragment, *fragment]
        self.assertFalse(is_complete(chunks))
        self.assertTrue(is_complete([*chunks, e.element(0xFFFEE0DD, "", b"")]))
