"""The fuzzer's checks fail on parsers that have faults planted in them."""

import contextlib
import random
import re
from pathlib import Path

from twisted.trial.unittest import SynchronousTestCase

from tests.fuzz import campaign, cases, cost, instances, reference, test_targets
from tests.fuzz.target import Finding, target
from tests.fuzz.targets.bodies import compressed_body, metadata_json
from tests.fuzz.targets.configuration import configuration_file
from tests.fuzz.targets.dicom import dicom_compressed, dicom_header, dicom_metadata, dicom_pixels
from tests.fuzz.targets.tokens import jwt_compact, jwt_header
from tests.support.generate import Amplification
from xcwado.auth.tokens import jwt
from xcwado.dicomweb import media, metadata
from xcwado.inflate import Decompressor

_LETTERS = Amplification((b"", b""), (b"a",))


class PlantedFaults(SynchronousTestCase):
    """Each runs one of the tests that the real targets get."""

    def properties(self, planted):
        return test_targets.case_for(planted)()

    def fails_with(self, words, test):
        self.assertIn(words, str(self.assertRaises(self.failureException, test)))

    def test_an_error_that_is_no_refusal(self):
        planted = target(b"12", refusals=KeyError)(lambda data: int(data))
        self.fails_with("ValueError", self.properties(planted).test_any_input_is_read_or_refused)

    def test_a_refusal_that_could_drive_a_terminal(self):
        def read(data):
            raise ValueError(data.decode("latin-1"))

        planted = target(b"word", refusals=ValueError)(read)
        self.fails_with("not one printable line", self.properties(planted).test_any_input_is_read_or_refused)

    def test_a_refusal_that_hides_a_programming_error(self):
        def read(data):
            try:
                return media.parse_media_type(None) if data == b"ours" else {}[data]
            except (AttributeError, KeyError, TypeError):
                raise ValueError("it is malformed") from None

        planted = target(refusals=ValueError)(read)
        self.assertFalse(planted.check(b"a library's"))
        self.assertIn("hides", str(self.assertRaises(Finding, planted.check, b"ours")))

    def test_a_result_that_depends_on_the_cuts(self):
        planted = target(b"a--b", streaming=True)(lambda chunks: sum(chunk.count(b"--") for chunk in chunks))
        self.fails_with("in chunks of", self.properties(planted).test_any_input_is_read_or_refused)

    def test_seeds_that_are_all_refused(self):
        for read in (lambda data: int(data), lambda _: None):
            planted = target(b"one", b"two", refusals=ValueError)(read)
            self.fails_with("every seed", self.properties(planted).test_a_seed_is_accepted)

    def test_a_quadratic_loop(self):
        planted = target(b"a,b,c")(lambda data: [data.count(b",", at) for at in range(0, len(data), 2)])
        self.fails_with("bytes took", self.properties(planted).test_cost_is_linear_at_ten_times_the_size)

    def test_a_quadratic_regular_expression(self):
        planted = target(b"name=value")(lambda data: re.findall(rb"[a-z]+;", data))
        self.fails_with("bytes took", self.properties(planted).test_cost_is_linear_at_ten_times_the_size)

    def test_a_buffer_that_is_read_again_for_each_chunk(self):
        def read(chunks):
            held = b""
            for chunk in chunks:
                held += chunk
                re.search(rb"\s\s", held)

        planted = target(streaming=True, largest=300_000)(read)
        cost.check_growth(planted, _LETTERS)
        self.assertRaises(Finding, cost.check_growth, planted, _LETTERS, segmented=True)

    def test_a_parser_that_never_returns(self):
        self.patch(cost, "SPARE_SECONDS", 0.05)
        planted = target()(lambda data: re.match(rb"(a+)+b", data))
        self.assertIn("took over", str(self.assertRaises(Finding, cases.Input(b"a" * 99).check, planted)))

    def test_a_parser_that_catches_the_end_of_its_time(self):
        def read(data):
            with contextlib.suppress(Exception):
                re.match(rb"(a+)+b", data)

        self.patch(cost, "SPARE_SECONDS", 0.05)
        found = self.assertRaises(Finding, cases.Input(b"a" * 99).check, target()(read))
        self.assertIn("took over", str(found))

    def test_memory_that_the_input_only_declares(self):
        planted = target()(lambda data: bytes(int(data)))
        cases.Input(b"1000").check_fully(planted)
        found = self.assertRaises(Finding, cases.Input(b"50000000").check_fully, planted)
        self.assertIn("memory", str(found))

    def test_a_step_in_a_linear_cost_is_no_fault(self):
        planted = target(largest=100_000)(lambda data: len(data) > 50_000 and [hex(n) for n in data * 5])
        cost.check_growth(planted, _LETTERS)


class Reference(SynchronousTestCase):
    """pydicom reads the seeds, so the comparison with it is made and can fail."""

    def test_another_patient(self):
        for data in instances.HEADERS:
            patient, (written, _) = dicom_header.read([data]).patient, dicom_metadata.read(data)
            for field in ("id", "issuer", "name"):
                self.assertRaises(Finding, reference.check_patient, data, patient._replace(**{field: "X"}))
            self.assertRaises(Finding, dicom_metadata.verify, data, (written.replace(b"P1", b"P2"), b"<a/>"))

    def test_another_pixel(self):
        for each, files in ((dicom_pixels, instances.NATIVE), (dicom_compressed, instances.LOSSLESS)):
            for data in files:
                image, (*frames, last) = each.read(data)
                frames.append(bytes([last[0] ^ 1]) + last[1:])
                self.assertRaises(Finding, reference.check_pixels, data, image, frames)


class Promises(SynchronousTestCase):
    """A target's own check fails when the product is made to break its promise."""

    def test_a_signature_that_is_not_checked(self):
        self.patch(jwt.KeyRing, "verifies", lambda *_: True)
        content, _, signature = jwt_compact.seeds[0].rpartition(b".")
        self.assertRaises(Finding, jwt_compact.check, content + b"." + b"A" * len(signature))
        self.assertRaises(Finding, jwt_header.check, b'{"alg": "ES256"}')

    def test_a_compressed_body_that_is_cut_short(self):
        self.patch(Decompressor, "whole", True)
        for seed in compressed_body.seeds:
            self.assertRaises(Finding, compressed_body.check, seed[:-1])

    def test_a_patient_who_is_overlooked(self):
        self.patch(metadata.MetadataHeaderReader, "_learnt", False)
        self.patch(metadata.MetadataHeaderReader, "finish", lambda _: metadata.header_of({}))
        self.assertRaises(Finding, metadata_json.check, metadata_json.seeds[0])

    def test_every_example_configuration_gets_past_its_files(self):
        for seed in configuration_file.seeds:
            self.assertTrue(configuration_file.read(seed))


class Saving(SynchronousTestCase):
    def test_a_case_loads_as_it_was_saved(self):
        folder, generator = Path(self.mktemp()), random.Random(1)
        folder.mkdir()
        for _ in range(20):
            seeds = dicom_header.seeds
            for case in (
                cases.random_input(generator, seeds),
                cases.random_growth(generator, dicom_header, seeds),
            ):
                self.assertEqual(cases.load(cases.save(case, folder)), case)


class Report(SynchronousTestCase):
    def test_the_table(self):
        results = [campaign.Result("via", 12345, 10, 12, 70, ""), campaign.Result("url", 5, 3, 4, 0, "why")]
        self.assertEqual(
            campaign.table(results).splitlines()[2:],
            [
                "| via    | 12,345 |             10 |           12 |        70 | ok       |",
                "| url    |      5 |              3 |            4 |         0 | FAILED   |",
                "| all 2  | 12,350 |                |              |        70 | 1 failed |",
            ],
        )
