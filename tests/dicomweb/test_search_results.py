"""Writing search results, and reading a source's."""

import contextlib
import json
import random

from twisted.trial.unittest import SynchronousTestCase

from tests.support.generate import pieces
from tests.support.qido import JSON, XML
from xcwado.dicomweb.media import parse_media_type, preferences
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.search.results import ResultReader, ResultWriter

RESULT = {
    "00080050": {"vr": "SH"},
    "00080051": {"vr": "SQ", "Value": [{"00400031": {"vr": "UT", "Value": ['<a>&"}],\r\n']}}, {}]},
    "00080061": {"vr": "CS", "Value": ["CT", None, "SR"]},
    "00090010": {"vr": "LO", "Value": ["A & B"]},
    "00091001": {"vr": "OB", "InlineBinary": "AAE="},
    "00100010": {"vr": "PN", "Value": [{"Alphabetic": "Müller^^J", "Ideographic": "山田"}]},
    "00101030": {"vr": "DS", "Value": [70.5]},
    "00201208": {"vr": "IS", "Value": [3]},
    "7FE00010": {"vr": "OW", "BulkDataURI": "/studies/1/bulk?a=1&b=2"},
}


def written(accept, results):
    writer = ResultWriter(preferences([accept.encode()]))
    return writer.content_type, b"".join(map(writer.add, results)) + writer.end()


def read(content_type, chunks, limit=10_000):
    reader = ResultReader(parse_media_type(content_type), limit)
    return [result for data in chunks for result in reader.feed(data, False)] + reader.feed(b"", True)


class Results(SynchronousTestCase):
    def test_negotiation(self):
        viewer = f"{JSON}, multipart/related; type=application/octet-stream"
        for accept, expected in (("", JSON), ("*/*", JSON), (viewer, JSON), (f"{JSON};q=0.1, {XML}", XML)):
            self.assertStartsWith(written(accept, [RESULT])[0], expected)

    def assertStartsWith(self, text, start):
        self.assertEqual(text[: len(start)], start)

    def test_both_forms_are_read_back_in_any_chunks(self):
        generator = random.Random(1)
        for _ in range(100):
            results = [dict(generator.sample(sorted(RESULT.items())[5:], 2)), RESULT]
            content_type, body = written(generator.choice([JSON, XML]), results)
            self.assertEqual(read(content_type, pieces(generator, body, generator.choice([3, 500]))), results)

    def test_whatever_is_read_from_a_damaged_reply_can_be_written(self):
        generator, survived = random.Random(2), 0
        for _ in range(1000):
            content_type, body = written(generator.choice([JSON, XML]), [RESULT])
            place = generator.randrange(len(body))
            damage = generator.choice([b"", b"[]", b"{}", b"-", b"null", b"1e999", b"\xff", b"\\ud800"])
            with contextlib.suppress(MultipartError):
                results = read(content_type, [body[:place] + damage + body[place + generator.randrange(6) :]])
                self.assertEqual(
                    len(json.loads(written(JSON, results)[1], parse_constant=self.fail)), len(results)
                )
                written(XML, results)
                survived += 1
        self.assertGreater(survived, 50)

    def test_what_is_refused(self):
        content_type, body = written(XML, [RESULT])
        declared = body.replace(b"<Native", b'<!DOCTYPE a [<!ENTITY e "x">]><Native')
        deep = b'[{"00080051":' + b'{"vr":"SQ","Value":[{"00080051":' * 40 + b"{}" + b"}]}" * 40 + b"}]"
        for arguments in ((content_type, [declared]), (content_type, [body], 100), (JSON, [deep])):
            self.assertRaises(MultipartError, read, *arguments)

    def test_a_result_that_is_nothing_but_tiny_items_is_refused(self):
        dense = b'[{"00080051":{"vr":"SQ","Value":[%b{}]}}]' % (b"{}," * 3000)
        self.assertIn("too many", str(self.assertRaises(MultipartError, read, JSON, [dense])))
        self.assertEqual(len(read(JSON, [dense], 100_000)[0]["00080051"]["Value"]), 3001)

    def test_a_long_private_creator_is_not_multiplied(self):
        block = {f"000910{number:02X}": {"vr": "LO"} for number in range(256)}
        _, body = written(XML, [{"00090010": {"vr": "LO", "Value": ["x" * 100_000]}, **block}])
        self.assertLess(len(body), 150_000)
