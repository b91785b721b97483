import logging
import random
import warnings

from pydicom.charset import python_encoding
from twisted.trial.unittest import SynchronousTestCase

from tests.support.generate import mutated
from xcwado.dicom.charset import decode

SINGLE_BYTE = [
    (100, b"-A", "latin_1", "Jérôme"),
    (101, b"-B", "iso8859_2", "Dvořák"),
    (109, b"-C", "iso8859_3", "Ġużè"),
    (110, b"-D", "iso8859_4", "Bērziņš"),
    (126, b"-F", "iso8859_7", "Διονυσιος"),
    (127, b"-G", "iso8859_6", "قباني"),
    (138, b"-H", "iso8859_8", "שרון"),
    (144, b"-L", "iso8859_5", "Иванов"),
    (148, b"-M", "iso8859_9", "Çağrı"),
    (166, b"-T", "tis_620", "นามสกุล"),
    (203, b"-b", "iso8859_15", "Lebœuf"),
    (13, b")I", "shift_jis", "ﾔﾏﾀﾞ"),
]


class Decoding(SynchronousTestCase):
    def test_single_byte_sets_alone_and_as_extensions(self):
        for number, escape, codec, text in SINGLE_BYTE:
            value = text.encode(codec)
            self.assertEqual(decode(value, b"ISO_IR %d" % number), text)
            self.assertEqual(decode(value, b"ISO 2022 IR %d" % number), text)
            both = b"ISO 2022 IR 100\\ISO 2022 IR %d" % number
            self.assertEqual(decode(b"\xe9\x1b" + escape + value, both), "é" + text)

    def test_multi_byte_extensions(self):
        for terms, value, text in (
            (b"\\ISO 2022 IR 87", "Yamada=山田^太郎".encode("iso2022_jp"), "Yamada=山田^太郎"),
            (b"\\ISO 2022 IR 87\\ISO 2022 IR 159", "森^鷗外".encode("iso2022_jp_2"), "森^鷗外"),
            (b"\\ISO 2022 IR 149", b"Hong=\x1b$)C" + "홍^길동".encode("euc_kr"), "Hong=홍^길동"),
            (b"\\ISO 2022 IR 58", b"Zhang=\x1b$)A" + "张^小东".encode("gb2312"), "Zhang=张^小东"),
        ):
            self.assertEqual(decode(value, terms, is_name=True), text)

    def test_half_of_a_character_is_no_delimiter(self):
        self.assertEqual(decode(b"\x1b$B$^$=$\\\x1b(B", b"ISO 2022 IR 13\\ISO 2022 IR 87"), "まそぼ")
        self.assertEqual(decode(b"\x81\\\x81^", b"GBK", is_name=True), "乗乛")

    def test_katakana_stays_in_use_beside_kanji(self):
        self.assertEqual(decode(b"\x1b$B;3\xd4ED\x1b(J\xcf", b"ISO 2022 IR 13\\ISO 2022 IR 87"), "山ﾔ田ﾏ")

    def test_only_a_name_returns_to_the_first_set_at_a_caret(self):
        terms, value = b"ISO 2022 IR 100\\ISO 2022 IR 144", b"\x1b-L\xe9^\xe9"
        self.assertEqual((decode(value, terms, is_name=True), decode(value, terms)), ("щ^é", "щ^щ"))

    def test_stand_alone_sets(self):
        for terms, codec in (
            (b"ISO_IR 192", "utf-8"),
            (b"GB18030 ", "gb18030"),
            (b"ISO_IR 192\\ISO 2022 IR 87", "utf-8"),
            (b"\\ISO_IR 192", "utf-8"),
        ):
            self.assertEqual(decode("王^𠀀".encode(codec), terms), "王^𠀀")

    def test_missing_escape_or_missing_term(self):
        self.assertEqual(decode("홍".encode("euc_kr"), b"\\ISO 2022 IR 149"), "홍")
        self.assertEqual(decode("山田".encode("iso2022_jp"), b""), "山田")

    def test_misspelt_terms(self):
        for term in (b"ISO IR 144", b"ISO-IR-144", b"iso_ir144\0", b"ISO_2022_IR_144", b"ISO-8859-5"):
            self.assertEqual(decode(b"\xe9", term), "щ", term)
        self.assertEqual(decode("щ".encode(), b"UTF-8"), "щ")

    def test_unknown_terms_are_latin_1_and_never_name_a_codec(self):
        for term in (b"", b"ISO_IR 6", b"ISO_IR 999", b"hex", b"utf-16", b"unicode_escape", b"\xff\0"):
            self.assertEqual(decode(b"\xe9\\x41", term), "é\\x41")

    def test_undecodable_values_stay_distinct(self):
        self.assertEqual([decode(v, b"ISO_IR 192") for v in (b"1\xe9", b"1\xe8")], ["1\\xe9", "1\\xe8"])

    def test_nothing_is_raised_warned_or_logged(self):
        generator = random.Random(1)
        terms = [term.encode() for term in python_encoding]
        words = [
            b"\x1b",
            b"\x1b$B",
            b"\x1b$(D",
            b"\x1b$)C",
            b"\x1b$)A",
            b"\x1b-L",
            b"\x1b(B",
            b"\x1b$Z",
            b"^",
        ]
        records = []
        handler = logging.Handler()
        handler.emit = records.append
        logging.getLogger("pydicom").addHandler(handler)
        self.addCleanup(logging.getLogger("pydicom").removeHandler, handler)
        with warnings.catch_warnings(action="error"):
            for _ in range(5000):
                declared = b"\\".join(generator.choices(terms, k=generator.randint(1, 3)))
                declared = generator.choice([declared, mutated(generator, declared)])
                text = decode(mutated(generator, generator.randbytes(12), words), declared, is_name=True)
                self.assertEqual(text.encode().decode(), text)  # no lone surrogate to break a record
        self.assertEqual(records, [])
