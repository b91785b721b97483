import contextlib
import random
from datetime import UTC, datetime

from msgspec import structs
from twisted.trial.unittest import SynchronousTestCase

from tests.audit.samples import record
from tests.fuzz.cost import check_growth
from tests.fuzz.targets.audit import syslog_capture
from tests.support.generate import Amplification
from xcwado.audit import dicom_xml
from xcwado.audit.capture import MAX_MESSAGE_BYTES, SyslogSplitter
from xcwado.audit.events import AuditedPatient, TransferEvent
from xcwado.audit.filtering import RecordFilter, RepeatDetector, parse_time
from xcwado.audit.summary import summarise
from xcwado.config.errors import Invalid

NOW = datetime(2026, 3, 2, 12, tzinfo=UTC)


def frame(message):
    return b"%d %b" % (len(message), message)


def split(data, rng, most=40):
    splitter, found, position = SyslogSplitter(), [], 0
    while position < len(data):
        size = rng.randint(1, most)
        found += splitter.feed(data[position : position + size])
        position += size
    return [*found, *splitter.finish()]


class SplitterTests(SynchronousTestCase):
    def test_a_long_message_is_not_searched_again_for_each_piece(self):
        for start in (b"", b"2000000 <85>1 "):
            check_growth(syslog_capture, Amplification((start, b""), (b"1 ",)), segmented=True)

    def test_any_mixture_in_any_pieces(self):
        rng = random.Random(1)
        for _ in range(500):
            data, messages = b"", []
            for _ in range(rng.randint(0, 8)):
                body = b"<85>1 " + bytes(rng.choices(b"ab 12\n", k=rng.randint(0, 60))) + b"."
                if rng.random() < 0.5:
                    messages.append(body)
                    data += frame(body) + rng.choice([b"", b"\n"])
                else:
                    messages.append(b"Mar 2 12:00:01 " + body.replace(b"\n", b"#012"))
                    data += b"\n" + messages[-1] + rng.choice([b"\n", b"\r\n"])
            self.assertEqual(split(data, rng), messages)

    def test_a_cut_frame_loses_no_other(self):
        rng, after = random.Random(2), [b"<85>1 second message.", b"<85>1 third."]
        whole = frame(b"<85>1 " + b"x" * 40)
        for cut in range(8, len(whole)):
            self.assertEqual(split(whole[:cut] + b"".join(map(frame, after)), rng)[-2:], after, cut)

    def test_noise_comes_out_the_same_in_any_pieces(self):
        rng = random.Random(3)
        for _ in range(1000):
            data = b"".join(rng.choices([b"1", b"9", b" ", b"<", b">", b" <85>", b"\n", b"x", b"\xff"], k=60))
            self.assertEqual(split(data, rng, 5), split(data, rng, 500), data)

    def test_an_endless_line_is_cut(self):
        found = split(b"x" * (3 * MAX_MESSAGE_BYTES) + b"\nnext\n", random.Random(4), 500_000)
        self.assertEqual([len(message) for message in found], [MAX_MESSAGE_BYTES, 4])


class MomentTests(SynchronousTestCase):
    def test_forms(self):
        for text, expected in {
            "2h": "2026-03-02T10:00:00",
            "1D": "2026-03-01T12:00:00",
            "2026-03-01": "2026-03-01T00:00:00",
            "2026-03-01 14:30:05Z": "2026-03-01T14:30:05",
            "2026-03-01T14:30+02:00": "2026-03-01T12:30:00",
        }.items():
            self.assertEqual(parse_time(text, NOW).isoformat(), expected + "+00:00")
        self.assertEqual(parse_time("2026-03-01", NOW, end_of_day=True).hour, 23)
        for text in ("01/03/2026", "", "999999d", "0001-01-01T00:00+05:00"):
            self.assertRaises(Invalid, parse_time, text, NOW)

    def test_any_text_is_a_time_in_utc_or_invalid(self):
        rng = random.Random(5)
        for _ in range(3000):
            text = list("2026-03-01T14:30+02:00")
            text[rng.randrange(len(text))] = rng.choice("0199-T:+Zdh \0é\udcff")
            with contextlib.suppress(Invalid):
                self.assertEqual(parse_time("".join(text[: rng.randint(1, 22)]), NOW).tzinfo, UTC)


class QueryTests(SynchronousTestCase):
    def test_the_quick_test_never_rules_out_a_match(self):
        rng, ruled_out = random.Random(6), 0
        for _ in range(1000):
            texts = ["".join(rng.choices("qZ7ßÜİ ^&<\\@#-", k=rng.randint(1, 6))) for _ in range(4)]
            event = TransferEvent(
                record().event.access, 0, patient=AuditedPatient(texts[0], texts[1], name=texts[2])
            )
            (message,) = dicom_xml.encode(structs.replace(record(), event=event), 8000)
            message = message.replace(b"Z7", b"Z&#55;") if rng.random() < 0.5 else message
            for wanted in (*texts, f"{texts[0]}@{texts[1]}", texts[2].upper()):
                if RecordFilter(patient=wanted).rules_out(message):
                    ruled_out += 1
                    self.assertFalse(
                        RecordFilter(patient=wanted).matches(summarise(message)), (wanted, texts)
                    )
        self.assertGreater(ruled_out, 100)


class RepeatsTests(SynchronousTestCase):
    def test_only_the_latest_are_remembered(self):
        repeats = RepeatDetector(2)
        seen = [repeats.seen(b"%d <AuditMessage>%c</AuditMessage>" % pair) for pair in enumerate(b"aabca")]
        self.assertEqual(seen, [False, True, False, False, False])
