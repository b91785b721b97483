import json
import random
import time
from dataclasses import replace

from twisted.trial.unittest import SynchronousTestCase

from tests.manifests.documents import (
    CT,
    LIMIT,
    MANIFEST,
    URL,
    bundle,
    dicom_json,
    every_encoding,
    files,
    kos,
    part10,
    text,
)
from xcwado.dicom.header import Patient
from xcwado.manifests.model import InstanceReference, Manifest, SeriesReference
from xcwado.manifests.reading import ManifestError, read_manifest


def random_manifest(rng):
    def uid():
        return f"2.25.{rng.getrandbits(rng.randint(8, 128))}"

    def word():
        return "".join(rng.choices("abZé山ж😀'\"", k=rng.randint(1, 9)))

    def instances():
        return tuple(InstanceReference(uid(), uid()) for _ in range(rng.randint(1, 4)))

    study = uid()
    series = [
        SeriesReference(study, uid(), instances(), uid(), rng.choice(("", URL)))
        for _ in range(rng.randint(1, 3))
    ]
    return Manifest(uid(), Patient(word(), word(), uid(), "ISO", f"{word()}^{word()}"), tuple(series))


def slots(value):
    for key in range(len(value)) if isinstance(value, list) else value if isinstance(value, dict) else ():
        yield value, key
        yield from slots(value[key])


class PropertyTests(SynchronousTestCase):
    def read_or_refuse(self, data):
        try:
            manifest = read_manifest(data, LIMIT)
        except ManifestError as error:
            self.assertTrue(str(error).isascii() and str(error).isprintable())
            self.assertNotRegex(str(error), "P7|ller|NORTH")
        else:
            self.assertTrue(
                manifest.series and all(s.study and s.uid and s.instances for s in manifest.series)
            )

    def test_encodings_agree(self):
        rng = random.Random(1)
        for _ in range(15):
            manifest = random_manifest(rng)
            self.assertEqual({read_manifest(data, LIMIT) for data in every_encoding(manifest)}, {manifest})

    def test_every_cut_is_an_error(self):
        for data in (*files(kos()), text(dicom_json(kos())), text(bundle()), text(bundle(), "utf-16")):
            for length in range(len(data)):
                self.assertRaises(ManifestError, read_manifest, data[:length], LIMIT)

    def test_changed_bytes(self):
        rng, originals = random.Random(2), list(every_encoding())
        for _ in range(8000):
            data = bytearray(rng.choice(originals))
            for _ in range(rng.randint(1, 3)):
                at = rng.randrange(len(data))
                new = rng.choice(
                    (rng.randbytes(1), b"", b"\xff" * 4, bytes(4), b"\xfe\xff\xdd\xe0", b"\x1b$B")
                )
                data[at : at + rng.choice((len(new), 0, 8))] = new
            self.read_or_refuse(bytes(data))

    def test_any_json_value_anywhere(self):
        for document in (dicom_json(kos()), bundle()):
            for parent, key in list(slots(document)):
                original = parent[key]
                for parent[key] in (None, True, 7, 1.5, "", "\ud800", [], {}, [None], [[]], [{}], {"a": []}):
                    self.read_or_refuse(json.dumps(document).encode())
                parent[key] = original

    def test_a_hundred_thousand_instances(self):
        instances = tuple(InstanceReference(f"1.2.1.{number}", CT) for number in range(100_000))
        manifest = replace(MANIFEST, series=(replace(MANIFEST.series[0], instances=instances),))
        data, began = part10(kos(manifest)), time.process_time()
        self.assertTrue(read_manifest(data, LIMIT) == manifest)
        self.assertLess(time.process_time() - began, 10)
