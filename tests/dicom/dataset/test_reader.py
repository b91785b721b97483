import random
import struct
import zlib
from io import BytesIO

from twisted.trial.unittest import SynchronousTestCase

from tests.dicom.dataset.support import LIMIT, as_json, opened
from tests.dicom.encoded import BIG, ENCODINGS, EXPLICIT, IMPLICIT, bundled, deflated
from xcwado.dicom.dataset import source
from xcwado.dicom.dataset.reader import DataSetWalk
from xcwado.dicom.dataset.source import DamagedFile, FileSource, InflatedSource
from xcwado.dicom.dataset.xml_model import write_xml
from xcwado.dicom.transcoding import transcode, why_cannot_transcode
from xcwado.refusal import Refusal

LEAVES = {0x00100020: "LO", 0x00181310: "US", 0x00189087: "FD", 0x00281201: "OW", 0x00420011: "OB"}
SEQUENCES = (0x00081140, 0x0040A730)
WORDS = {"US": 2, "OW": 2, "FD": 8}
FIRST = 0x00080018


def tree(rng, depth=0):
    found = {FIRST: b"1.2\0"}
    for tag in rng.sample([*LEAVES, *SEQUENCES[: 2 * (depth < 3)]], rng.randrange(5)):
        if tag in SEQUENCES:
            found[tag] = [tree(rng, depth + 1) if rng.random() < 0.8 else {} for _ in range(rng.randrange(3))]
        else:
            found[tag] = rng.randbytes(8 * rng.choice([0, 1, 2, 127, 128, 129, rng.randrange(3000)]))
    return found


def written(rng, encoding, content):
    output = []
    for tag, value in sorted(content.items()):
        if tag in SEQUENCES:
            items = [encoding.item(written(rng, encoding, item), rng.random() < 0.5) for item in value]
            output.append(encoding.sequence(tag, *items, defined=rng.random() < 0.5))
            continue
        vr = LEAVES.get(tag, "UI")
        if encoding is BIG and (word := WORDS.get(vr)):
            value = b"".join(value[at : at + word][::-1] for at in range(0, len(value), word))
        output.append(encoding.element(tag, vr, value))
    return b"".join(output)


def flattened(content, path=()):
    for tag, value in sorted(content.items()):
        if tag in SEQUENCES:
            yield path, tag, b""
            for number, item in enumerate(value, 1):
                yield from flattened(item, (*path, tag, number))
        else:
            yield path, tag, value


def walked(content):
    data = opened(content)
    walk = DataSetWalk(data)
    return [
        (walk.path, e.tag, b"".join(data.pieces(e)) if e.value is None else e.value) for e in walk if e.vr
    ]


class Properties(SynchronousTestCase):
    def test_every_encoding_gives_the_same_elements_and_so_does_its_transcoding(self):
        for seed in range(150):
            rng = random.Random(seed)
            content = tree(rng)
            files = [encoding.file(written(rng, encoding, content)) for encoding in ENCODINGS]
            files.append(deflated(written(rng, EXPLICIT, content), wbits=rng.choice([-15, 15])))
            for file in files:
                self.assertEqual(walked(file), list(flattened(content)), seed)
                self.assertEqual(walked(b"".join(transcode(opened(file), LIMIT))), walked(file), seed)

    def test_a_cut_is_noticed_unless_it_falls_between_top_level_elements(self):
        for seed in range(60):
            rng = random.Random(seed)
            encoding = rng.choice(ENCODINGS)
            elements = [written(rng, encoding, {tag: value}) for tag, value in sorted(tree(rng).items())]
            cut = rng.randrange(1, len(elements[-1]))
            self.assertRaises(DamagedFile, walked, encoding.file(*elements)[:-cut])
            self.assertRaises(DamagedFile, walked, deflated(written(rng, EXPLICIT, tree(rng)))[:-2])

    def test_damage_gives_valid_output_or_a_refusal(self):
        names = "rtplan.dcm", "MR_small_RLE.dcm", "rtdose_expb.dcm", "image_dfl.dcm", "UN_sequence.dcm"
        refused = 0
        for seed in range(400):
            rng = random.Random(seed)
            file = bytearray(bundled(rng.choice(names)))
            for _ in range(rng.randrange(1, 4)):
                file[rng.randrange(132, min(len(file), 1700))] = rng.choice([0, 255, rng.randrange(256)])
            try:
                self.assertIsInstance(as_json(file), dict)
                b"".join(write_xml(opened(file), "/i"))
                if not why_cannot_transcode(opened(file), 1 << 20):
                    b"".join(transcode(opened(file), 1 << 20))
            except Refusal:
                refused += 1
        self.assertTrue(50 < refused < 350, refused)

    def test_inflated_bytes_can_be_read_in_any_order(self):
        self.patch(source, "_FIRST_SPACING", 1000)
        self.patch(source, "_MOST_CHECKPOINTS", 4)
        rng = random.Random(1)
        plain = b"".join(rng.randbytes(50_000) + bytes(300_000) for _ in range(8))
        inflated = InflatedSource(FileSource(BytesIO(b"xx" + zlib.compress(plain, 1, -15) + b"\0")), 2)
        for _ in range(200):
            at, count = rng.randrange(len(plain) + 99_000), rng.randrange(100_000)
            self.assertEqual(inflated.read(at, count), plain[at : at + count])


class Oddities(SynchronousTestCase):
    def test_unknown_elements_are_implicit_little_endian_inside(self):
        item = IMPLICIT.item(IMPLICIT.element(0x00280010, "", b"\1\0"))
        file = BIG.file(
            BIG.element(FIRST, "UI", b"1\0"),
            BIG.sequence(0x00091001, item, vr="UN", inside=IMPLICIT),
            BIG.element(0x00280010, "UN", b"\2\0"),
            BIG.element(0x00280011, "US", b"\0\3"),
        )
        found = as_json(file)
        self.assertEqual(found["00091001"], {"vr": "SQ", "Value": [{"00280010": {"vr": "US", "Value": [1]}}]})
        self.assertEqual((found["00280010"]["Value"], found["00280011"]["Value"]), ([2], [3]))

    def test_a_sign_that_is_declared_later(self):
        elements = {FIRST: b"1\0", 0x00189810: b"\xff\xff", 0x00280103: b"\1\0", 0x00280106: b"\xfe\xff"}
        found = as_json(IMPLICIT.file(*(IMPLICIT.element(tag, "", value) for tag, value in elements.items())))
        self.assertEqual((found["00189810"]["Value"], found["00280106"]["Value"]), ([-1], [-2]))

    def test_delimiters_that_are_missing_or_spare(self):
        leaf, end = EXPLICIT.element(FIRST, "UI", b"1\0"), EXPLICIT.element(0xFFFEE0DD, "", b"")
        usual = EXPLICIT.sequence(SEQUENCES[0], EXPLICIT.item(leaf))
        spare = EXPLICIT.sequence(SEQUENCES[0], EXPLICIT.item(leaf), defined=True) + end
        for odd in (EXPLICIT.sequence(SEQUENCES[0], EXPLICIT.item(leaf)[:-8]), spare):
            self.assertEqual(as_json(EXPLICIT.file(leaf, odd)), as_json(EXPLICIT.file(leaf, usual)))

    def test_depth_is_limited(self):
        content = b""
        for _ in range(3):
            content = EXPLICIT.sequence(SEQUENCES[0], EXPLICIT.item(content))
        self.assertEqual(len(list(DataSetWalk(opened(EXPLICIT.file(content), 3)))), 12)
        self.assertRaises(DamagedFile, list, DataSetWalk(opened(EXPLICIT.file(content), 2)))

    def test_transcoding_mends_odd_lengths_and_values_too_long_for_their_vr(self):
        long = b"1\\" * 40_000 + b"1"
        file = IMPLICIT.file(IMPLICIT.element(FIRST, "", b"1.2"), IMPLICIT.element(0x30060050, "", long))
        expected = EXPLICIT.element(FIRST, "UI", b"1.2\0") + EXPLICIT.element(0x30060050, "UN", long + b" ")
        output = b"".join(transcode(opened(file), LIMIT))
        self.assertEqual(output[144 + struct.unpack_from("<L", output, 140)[0] :], expected)
