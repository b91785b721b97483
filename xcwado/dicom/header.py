"""What a DICOM instance says of itself as it streams by: whose it is, and whether it has ended."""

import sys
from functools import cache
from typing import NamedTuple

from xcwado.dicom.charset import decode
from xcwado.dicom.elements import LAST_TAG, TRANSFER_SYNTAX, ElementWalker

PATIENT_ID = 0x00100020
PATIENT = 0x00100024  # Issuer of Patient ID Qualifiers Sequence, the last of the patient's attributes
SERIES = 0x0020000E
INSTANCE_NUMBER = 0x00200013

_MEDIA_SOP_CLASS = 0x00020002
_MEDIA_SOP_INSTANCE = 0x00020003
_CHARACTER_SET = 0x00080005
_SOP_CLASS = 0x00080016
_SOP_INSTANCE = 0x00080018
_NAME = 0x00100010
_ISSUER = 0x00100021
_STUDY = 0x0020000D
_UNIVERSAL_ID = 0x00400032
_UNIVERSAL_ID_TYPE = 0x00400033

_META = {_MEDIA_SOP_CLASS, _MEDIA_SOP_INSTANCE, TRANSFER_SYNTAX}
HEADER_TAGS = frozenset(
    _META | {_CHARACTER_SET, _SOP_CLASS, _SOP_INSTANCE, _NAME, PATIENT_ID, _ISSUER, PATIENT, _STUDY, SERIES}
) | {INSTANCE_NUMBER}
_QUALIFIERS = {PATIENT: frozenset({_UNIVERSAL_ID, _UNIVERSAL_ID_TYPE})}


@cache
def _required(through: int) -> frozenset[int]:
    """What every instance has, so that its absence suggests tags out of order."""
    return frozenset(tag for tag in (_SOP_INSTANCE, PATIENT_ID, _STUDY, SERIES) if tag <= through)


class Patient(NamedTuple):
    """From the top level of the data set only. What is absent is ""."""

    id: str
    issuer: str
    universal_id: str
    universal_id_type: str
    name: str

    @property
    def identity(self) -> object:
        """Equal for two headers of one patient, however each spells the name."""
        return self[:3] if self.id else self.name


class Header(NamedTuple):
    """What is unknown is "". There is no patient if neither an id nor a name could be read."""

    patient: Patient | None
    sop_class: str
    sop_instance: str
    transfer_syntax: str
    study: str
    series: str


class HeaderReader:
    """Reads one instance as far as the top-level tag `through`. No input makes it raise.

    It gives up after `max_bytes`, counted after inflating too, or below `max_depth` sequences of undefined
    length. The others are skipped whole, so their depth costs nothing. If the Patient ID or a UID is not in
    its place, it reads on to look for it.
    """

    __slots__ = ("_walker",)

    def __init__(self, *, max_bytes: int, max_depth: int, through: int = PATIENT) -> None:
        self._walker = ElementWalker(
            HEADER_TAGS,
            _QUALIFIERS,
            through=through,
            max_bytes=max_bytes,
            max_depth=max_depth,
            required=_required(through),
        )

    def feed(self, data: bytes, start: int = 0, end: int | None = None) -> Header | None:
        """Take data[start:end]. Once there is no more to learn, return the header, and expect no more."""
        self._walker.feed(data, start, len(data) if end is None else min(end, len(data)))
        return self._header() if self._walker.stopped else None

    def finish(self) -> Header:
        """What was learnt before the instance ended. Half an id could be another patient's, so is dropped."""
        self._walker.finish()
        return self._header()

    @property
    def inflated_bytes(self) -> int:
        return self._walker.inflated_bytes

    @property
    def own_uid(self) -> str:
        """The data set's SOP Instance UID, where the header may have settled for the file meta's."""
        return self._text(_SOP_INSTANCE)

    @property
    def instance_number(self) -> str:
        return self._text(INSTANCE_NUMBER)

    @property
    def names_two_patients(self) -> bool:
        """Whether a Patient ID or its issuer came again with another value, so that readers will differ."""
        return any(map(self._walker.repeated.get, (PATIENT_ID, _ISSUER, _UNIVERSAL_ID)))

    def _header(self) -> Header:
        text = self._text
        # Empty groups at the end of a name may be left out (PS3.5 6.2.1), so they make no other name.
        patient_id, name = text(PATIENT_ID), text(_NAME).rstrip("=")
        patient = None
        if patient_id or name:
            patient = Patient(patient_id, text(_ISSUER), text(_UNIVERSAL_ID), text(_UNIVERSAL_ID_TYPE), name)
        return Header(
            patient,
            text(_SOP_CLASS) or text(_MEDIA_SOP_CLASS),
            text(_SOP_INSTANCE) or text(_MEDIA_SOP_INSTANCE),
            text(TRANSFER_SYNTAX),
            text(_STUDY),
            text(SERIES),
        )

    def _text(self, tag: int) -> str:
        values = self._walker.values
        if tag not in values:
            return ""
        text = values[tag].decode("latin-1")
        if not text.isascii() or "\x1b" in text:
            text = decode(values[tag], values.get(_CHARACTER_SET, b""), is_name=tag == _NAME)
        return text.strip(" \0")


class EndFinder:
    """Tells whether an instance is whole, where nothing around it does. Memory is constant at any size."""

    __slots__ = ("_walker",)

    def __init__(self, *, max_depth: int) -> None:
        self._walker = ElementWalker(
            frozenset({TRANSFER_SYNTAX}),
            {},
            through=LAST_TAG,
            max_bytes=sys.maxsize,
            max_depth=max_depth,
            read_deflated=False,
            brisk=True,
        )

    def feed(self, data: bytes) -> None:
        self._walker.feed(data, 0, len(data))

    @property
    def complete(self) -> bool:
        """Whether the bytes so far end with the pixel data, an element after it, or the deflate stream.

        A data set has no mark at its end, so one without pixel data is never known to be whole. Nor is a
        deflate stream that expands too much to be followed without holding up the reactor.
        """
        return self._walker.deflate_ended or self._walker.past_pixels
