import random

from twisted.trial.unittest import SynchronousTestCase

from tests.support.generate import mutated
from xcwado.dicomweb.media import MediaType, parse_accept, parse_media_type, requote_accept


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
