"""The spool, stored syslog, audit messages, and the text that goes into them."""

import json
import zlib
from datetime import UTC, datetime
from xml.etree import ElementTree

from msgspec.structs import replace

from tests.audit.samples import LOOKUP, SEARCH, record
from tests.fuzz.target import LIMITS, expect, target, text_of
from xcwado.audit import dicom_xml, fhir, journal
from xcwado.audit.capture import SyslogSplitter
from xcwado.audit.events import AuditedPatient
from xcwado.audit.filtering import RecordFilter, parse_time
from xcwado.audit.summary import NotAuditMessage, summarise
from xcwado.config.errors import Invalid
from xcwado.text import escaped, printable

_RECORDS = record(), SEARCH, LOOKUP
_MESSAGES = [b"<85>1 - - - - - - " + dicom_xml.encode(each, LIMITS.record_bytes)[0] for each in _RECORDS]
_LINES = journal.draft(1, record()) + journal.final(2, SEARCH) + journal.withdrawal(3) + journal.SNAPSHOT_END
_QUERIES = (
    RecordFilter(patient="P1"),
    RecordFilter(study="1.2.3"),
    RecordFilter(peer="viewer.test", outcome="ok"),
)


def _unsealed(lines):
    return b"\n".join(line[9:] for line in lines.splitlines())


def _spooled(segment):
    records, _ = journal.records(segment)
    return records + journal.records(b"".join(journal.finalize_drafts([segment])))[0]


@target(journal.HEADER + _LINES)
def spool_segment(data):
    return _spooled(data)


@target(_unsealed(_LINES), _unsealed(journal.final(1, LOOKUP)))
def spool_entries(data):
    """Each line gets its right checksum, which mutation would never find."""
    return _spooled(b"".join(b"%08x %b\n" % (zlib.crc32(line), line) for line in data.split(b"\n")))


@target("7 <85>1 a8 <85>1 bc\n<85>1 a line\r\n20 <85>1 cut5 <1>ab", "<85>1 one\n<85>1 two", streaming=True)
def syslog_capture(chunks):
    splitter = SyslogSplitter()
    return [*(message for chunk in chunks for message in splitter.feed(chunk)), *splitter.finish()]


@target(*_MESSAGES, refusals=NotAuditMessage)
def audit_message(data):
    summary = summarise(data)
    expect(summary.line().isprintable(), "its line is not safe for a terminal")
    for query in _QUERIES:
        expect(not (query.matches(summary) and query.rules_out(data)), "a match is ruled out unread")
    return summary


@target("P1|NORTH|Doe^Jo", 'a^b&c|<"\\>|é\t')
def audit_record(data):
    """Any patient's record can be stored, encoded in both forms, and read back."""
    patient_id, issuer, name, *_ = *data.decode(errors="replace").split("|", 2), "", ""
    event = replace(record().event, patient=AuditedPatient(patient_id, issuer, name=name))
    [stored], _ = journal.records(journal.final(1, replace(record(), event=event)))
    expect(stored.event == event, "the spool changed it")
    messages = dicom_xml.encode(stored, LIMITS.record_bytes)
    expect(messages, "it gives no message")
    for message in messages:
        expect(len(message) <= LIMITS.record_bytes and b"\n" not in message, "it is not one short line")
        json.dumps(fhir.audit_event(message))
        if len(data) < 64 and patient_id and patient_id.isprintable():
            expect(summarise(message).patient_id == patient_id, "it reads back as another patient")
    return messages


@target("2026-03-01", "2026-03-01T14:30:00.5+02:00", "90m", refusals=Invalid)
def audit_time(data):
    return parse_time(text_of(data), datetime(2026, 1, 1, tzinfo=UTC))


@target('Zoë <a href="b">&\t\x1b[0m\r\n')
def outside_text(data):
    text = text_of(data)
    shown = printable(text, 100)
    expect(shown.isprintable() and len(shown) <= 100, "it is not safe for a terminal")
    element = ElementTree.fromstring(f'<a b="{escaped(text)}">{escaped(text)}</a>'.encode())
    expect(element.get("b") == (element.text or "") and len(element.get("b")) == len(text), "XML changes it")
    expect(not text.isprintable() or element.get("b") == text, "XML changes printable text")
    return shown
