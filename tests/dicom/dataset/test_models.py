import struct
from xml.etree import ElementTree

from twisted.trial.unittest import SynchronousTestCase

from tests.dicom.dataset.support import SOUND_FILES, as_json, ignore_warnings, opened, read
from tests.dicom.encoded import EXPLICIT
from xcwado.dicom.dataset.xml_model import write_xml

element = EXPLICIT.element
START = element(0x00080018, "UI", b"1\0")


def as_xml(content):
    return ElementTree.fromstring(b"".join(write_xml(opened(content), "/i")))


class Bundled(SynchronousTestCase):
    def agree(self, ours, theirs, name):
        self.assertEqual(list(ours), [tag for tag in theirs if not tag.endswith("0000")], name)
        for tag, mine in ours.items():
            other = theirs[tag]
            if tag == "00080005" or (mine["vr"] == "UN" and int(tag[3], 16) % 2):  # pydicom guesses these
                continue
            if (tag, mine["vr"], other["vr"]) == ("7FE00010", "OB", "OW"):  # encapsulated data is always OB
                self.assertEqual(other["InlineBinary"][:4], "/v8A")
                continue
            self.assertEqual(mine["vr"], other["vr"], (name, tag))
            if mine["vr"] == "SQ":
                for pair in zip(mine.get("Value", []), other["Value"], strict=True):
                    self.agree(*pair, name)
            elif "BulkDataURI" in mine:
                self.assertTrue(tag == "7FE00010" or len(other["InlineBinary"]) > 1024, (name, tag))
            else:
                values = [
                    (v.rstrip(" ") or None) if isinstance(v, str) else v for v in other.get("Value", [])
                ]
                self.assertEqual(mine, other | ({"Value": values} if values else {}), (name, tag))

    def test_json_agrees_with_pydicom(self):
        ignore_warnings(self)
        self.assertGreater(len(SOUND_FILES), 80)
        for path in SOUND_FILES:
            if path.stem != "badVR":
                self.agree(as_json(path.read_bytes()), read(path.read_bytes()).to_json_dict(), path.name)

    def same(self, node, attributes):
        self.assertEqual([child.get("vr") for child in node], [each["vr"] for each in attributes.values()])
        for child, attribute in zip(node, attributes.values(), strict=True):
            values = attribute.get("Value", [])
            if attribute["vr"] == "SQ":
                for pair in zip(child, values, strict=True):
                    self.same(*pair)
            elif "BulkDataURI" in attribute:
                self.assertEqual(child[0].get("uri"), attribute["BulkDataURI"])
            elif "InlineBinary" in attribute:
                self.assertEqual(child[0].text, attribute["InlineBinary"])
            else:
                for leaf, value in zip(child, values, strict=True):
                    if isinstance(value, str | int | float):
                        self.assertEqual(leaf.text if isinstance(value, str) else float(leaf.text), value)

    def test_xml_agrees_with_json(self):
        for path in SOUND_FILES:
            self.same(as_xml(path.read_bytes()), as_json(path.read_bytes()))


class OddValues(SynchronousTestCase):
    def test_json(self):
        for vr, value, expected in (
            (
                "DS",
                b" +1.50\\.5\\5.\\007\\\\1e999\\NaN\\1,5\\1_0",
                [1.5, 0.5, 5, 7, None, None, None, 1.5, None],
            ),
            ("DS", b"-,5\\1,5e1\\0,5,0,25", [-0.5, 15, "0,5,0,25"]),
            ("IS", b"1,000\\2 ", ["1,000", 2]),
            ("IS", b"1A\\-02\\" + b"9" * 5000, [None, -2, None]),
            ("FD", struct.pack("<3d", float("nan"), float("-inf"), 1e300), ["NaN", "-Infinity", 1e300]),
            ("UV", struct.pack("<2Q", 5, 2**63), [5, str(2**63)]),
            ("AT", b"\x10\0\x20\0", ["00100020"]),
            ("LT", b' a\\"\0\x01\r\n\xe9 ', [' a\\"\0\x01\r\né']),
            ("PN", b"=B^C\\", [{"Ideographic": "B^C"}, None]),
            ("LO", b"  ", None),
        ):
            found = as_json(EXPLICIT.file(START, any_vr(vr, value)))
            self.assertEqual(found["00091001"], {"vr": vr} | ({"Value": expected} if expected else {}))

    def test_half_a_number_is_unknown(self):
        found = as_json(EXPLICIT.file(START, element(0x00280010, "UL", b"\1\2")))
        self.assertEqual(found["00280010"], {"vr": "UN", "InlineBinary": "AQI="})

    def test_text_becomes_utf_8_by_the_character_set_of_its_item(self):
        name = element(0x00100010, "PN", b"\xc4 ")
        greek = EXPLICIT.item(element(0x00080005, "CS", b"ISO_IR 126") + name)
        latin = element(0x00080005, "CS", b"ISO_IR 100")
        found = as_json(EXPLICIT.file(latin, EXPLICIT.sequence(0x00081140, greek), name))
        self.assertEqual(found["00080005"]["Value"], ["ISO_IR 192"])
        self.assertEqual(found["00081140"]["Value"][0]["00100010"]["Value"], [{"Alphabetic": "Δ"}])
        self.assertEqual(found["00100010"]["Value"], [{"Alphabetic": "Ä"}])

    def test_large_values_are_links(self):
        values = element(0x00420011, "OB", bytes(1026)) + element(0x00420012, "UT", b"x" * 70_000)
        file = EXPLICIT.file(START, EXPLICIT.sequence(0x0040A730, EXPLICIT.item(b""), EXPLICIT.item(values)))
        item = as_json(file)["0040A730"]["Value"][1]
        self.assertEqual(item["00420011"], {"vr": "OB", "BulkDataURI": "/i/bulkdata/0040A730/2/00420011"})
        self.assertEqual(item["00420012"]["Value"], ["x" * 70_000])

    def test_xml(self):
        private = element(0x00090011, "LO", b'A"&<') + element(0x00091102, "LT", b"<\x01\r\n]]>.")
        _, _, text, name = as_xml(EXPLICIT.file(START, private, element(0x00100010, "PN", b"A^^C=D")))
        self.assertEqual(text.attrib, {"tag": "00090002", "vr": "LT", "privateCreator": 'A"&<'})
        self.assertEqual(text[0].text, "<\ufffd\r\n]]>.")
        self.assertEqual(name.get("keyword"), "PatientName")
        paths = ("{*}Alphabetic/{*}FamilyName", "{*}Alphabetic/{*}MiddleName", "{*}Ideographic/{*}FamilyName")
        self.assertEqual([name[0].findtext(path) for path in paths], ["A", "C", "D"])


def any_vr(vr, value):
    return struct.pack("<HH2sxxL" if vr == "UV" else "<HH2sH", 9, 0x1001, vr.encode(), len(value)) + value
