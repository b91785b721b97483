"""The reply header by which a responding gateway tells the next gateway whose pixels it sends. No I/O."""

from collections.abc import Sequence
from urllib.parse import parse_qsl, urlencode

from xcwado.backends.base import ReplyContent
from xcwado.dicom.header import Patient
from xcwado.net.http1 import Fields

PATIENT_HEADER = b"X-Patient"

_MAX_BYTES = 2048  # of all its lines; a proxy may allow a reply only 4 KiB of headers


def patient_headers(contents: Sequence[ReplyContent]) -> list[tuple[bytes, bytes]]:
    """A line for each of `contents`, as a form's fields. None if they are too many, never only some."""
    lines, size = [], 0
    for patient, sop_class, instances, _, shown in contents:
        facts = {
            **(patient._asdict() if patient else {}),
            "sop_class": sop_class,
            "instances": str(instances),
            **({"series": shown[0], "instance": shown[1]} if shown else {}),
        }
        value = urlencode({name: text for name, text in facts.items() if text}, errors="replace").encode()
        size += len(PATIENT_HEADER) + len(value)
        if size > _MAX_BYTES:
            return []
        lines.append((PATIENT_HEADER, value))
    return lines


def told_patients(fields: Fields) -> tuple[ReplyContent, ...]:
    """Empty if the reply has no such header, or one that cannot be read."""
    text = b",".join(fields.get(PATIENT_HEADER.lower(), ()))  # as a proxy may join the lines
    if not text or len(text) > 2 * _MAX_BYTES:
        return ()
    contents = []
    for line in text.decode("latin-1").split(","):
        facts = dict(parse_qsl(line.strip()))
        count = facts.get("instances", "")
        if not (count.isascii() and count.isdigit() and len(count) < 10):
            return ()
        patient = Patient(*(facts.get(name, "") for name in Patient._fields))
        named = patient if patient.id or patient.name else None
        shown = (facts["series"], facts["instance"]) if "series" in facts and "instance" in facts else None
        contents.append(
            ReplyContent(named, facts.get("sop_class", ""), int(count), inferred=True, shown=shown)
        )
    return tuple(contents)
