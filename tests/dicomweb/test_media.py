import random

from twisted.trial.unittest import SynchronousTestCase

from tests.support.generate import mutated
from xcwado.dicomweb.media import (
    MediaType,
    accepts_gzip,
    parse_accept,
    parse_media_type,
    preferences,
    requote_accept,
)


class MediaTypes(SynchronousTestCase):
    def test_quoting_order_and_case(self):
        expected = MediaType("multipart/related", {"type": "application/dicom", "boundary": "aB"})
        for text in (
            'multipart/related; type="application/dicom"; boundary=aB',
            'Multipart/Related ;Boundary = "a\\B" ;TYPE=application/dicom ;',
        ):
            self.assertEqual(parse_media_type(text), expected)

    def test_no_split_inside_quotes(self):
        [first, second] = parse_accept([b'a/b; type="c/d; transfer-syntax=1, 2"; q=0.5,, */*', b"junk"])
        self.assertEqual(
            (first.parameters, second.name), ({"type": "c/d; transfer-syntax=1, 2", "q": "0.5"}, "*/*")
        )

    def test_an_unclosed_quote_runs_to_the_end(self):
        self.assertEqual([media.name for media in parse_accept([b'a/b, c/d; e="\\", f/g'])], ["a/b", "c/d"])

    def test_apostrophes_are_quotes_except_around_a_boundary(self):
        media = parse_media_type("multipart/related;type='application/dicom';boundary='B'")
        self.assertEqual(media.parameters, {"type": "application/dicom", "boundary": "'B'"})

    def test_apostrophes_that_belong_to_a_value_are_written_in_quotes(self):
        self.assertEqual(str(parse_media_type("a/b; c=''d''")), "a/b; c=\"'d'\"")

    def test_requoting(self):
        bare, quoted = b"a/b; type=c/d; x=1, a/b;TYPE=e/f", b'a/b; type="c/d"; x=1, a/b;TYPE="e/f"'
        for line in (bare, quoted):
            self.assertEqual((requote_accept(line, True), requote_accept(line, False)), (quoted, bare))
        needs_quotes = b'a/b; type="c/d; type=e/f"'
        self.assertEqual({requote_accept(needs_quotes, how) for how in (True, False)}, {needs_quotes})

    def test_what_is_read_is_written_back_the_same(self):
        generator = random.Random(9110)
        sample = b'multipart/related; type="application/dicom"; boundary=x'
        for _ in range(3000):
            media = parse_media_type(
                mutated(generator, sample, [b'"', b"\\", b";", b"=", b" "]).decode("latin-1")
            )
            self.assertEqual(parse_media_type(str(media)), media)

    def test_preferences(self):
        lines = [
            b'*/*, a/b; q=0.5, c/d; q=0, m/r; type="e/f; transfer-syntax=1"',
            b"g/*, h/i; q=.9, j/k; q=x",
        ]
        ranked = preferences(lines, ["z/z; q=0.1"])
        self.assertEqual(
            [media.name for media in ranked], ["z/z", "m/r", "j/k", "g/*", "*/*", "h/i", "a/b", "c/d"]
        )
        self.assertEqual(ranked[1].parameters, {"type": "e/f", "transfer-syntax": "1"})
        self.assertEqual((preferences([b""]), preferences([b"junk"])), ([MediaType("*/*", {})], []))

    def test_gzip(self):
        lines = {b"gzip": True, b"br, GZIP ;q=0.01": True, b"gzip;q=0.0, br": False, b"x-gzip2": False}
        self.assertEqual({line: accepts_gzip([line]) for line in lines}, lines)
