"""Reading a DICOM instance as it streams by: its patient and UIDs, and whether it has ended.

This runs on the reactor for every instance that is relayed, and is not built on pydicom for good reason.
pydicom 3.0 takes 14 to 17 times the CPU for the same attributes: 280 to 570 µs against 20 to 35, as the best
of 7 runs over its CT_small and MR_small files in memory, with `stop_before_pixels` and `specific_tags`. Nor
can it be fed in pieces.
"""

import sys
from functools import cache
from typing import NamedTuple

from xcwado.dicom import tags
from xcwado.dicom.charset import decode
from xcwado.dicom.elements import ElementWalker

PATIENT = tags.ISSUER_QUALIFIERS  # the last of the attributes that identify the patient

HEADER_TAGS = frozenset(
    {tags.MEDIA_SOP_CLASS, tags.MEDIA_SOP_INSTANCE, tags.TRANSFER_SYNTAX, tags.CHARACTER_SET}
    | {tags.PATIENT_NAME, tags.PATIENT_ID, tags.ISSUER, tags.ISSUER_QUALIFIERS}
    | {tags.SOP_CLASS, tags.SOP_INSTANCE, tags.STUDY, tags.SERIES, tags.INSTANCE_NUMBER}
)
_QUALIFIERS = {tags.ISSUER_QUALIFIERS: frozenset({tags.UNIVERSAL_ID, tags.UNIVERSAL_ID_TYPE})}


@cache
def _required(through: int) -> frozenset[int]:
    """The tags that every instance has, so that a missing one suggests tags out of order."""
    return frozenset(
        tag for tag in (tags.SOP_INSTANCE, tags.PATIENT_ID, tags.STUDY, tags.SERIES) if tag <= through
    )


class Patient(NamedTuple):
    """A patient's id, issuer and name, from the top level of a data set only. An absent one is ""."""

    id: str
    issuer: str
    universal_id: str
    universal_id_type: str
    name: str

    @property
    def identity(self) -> object:
        """A key that is equal for two headers of one patient, however each spells the name."""
        return self[:3] if self.id else self.name


class Header(NamedTuple):
    """The patient, UIDs and transfer syntax of one instance.

    An unknown value is "". `patient` is None if neither an id nor a name could be read.
    """

    patient: Patient | None
    sop_class: str
    sop_instance: str
    transfer_syntax: str
    study: str
    series: str


class HeaderReader:
    """An incremental reader of one instance's Header, as far as the top-level tag `through`.

    Call `feed` until it returns the header, or `finish` if the instance ends first. No input makes it raise.

    It gives up after `max_bytes`, counted after inflating too, or inside more than `max_depth` sequences of
    undefined length. Other sequences are skipped whole, so their depth costs nothing. If the Patient ID or a
    UID is not in its place, it reads on to look for it.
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
        """Take data[start:end]. Return the header once it is complete, after which feed no more."""
        self._walker.feed(data, start, len(data) if end is None else min(end, len(data)))
        return self._header() if self._walker.stopped else None

    def finish(self) -> Header:
        """The header of an instance that has ended. Half an id could be another patient's, so is dropped."""
        self._walker.finish()
        return self._header()

    @property
    def inflated_bytes(self) -> int:
        return self._walker.inflated_bytes

    @property
    def own_uid(self) -> str:
        """The data set's own SOP Instance UID. The Header falls back on the file meta's; this does not."""
        return self._text(tags.SOP_INSTANCE)

    @property
    def instance_number(self) -> str:
        return self._text(tags.INSTANCE_NUMBER)

    @property
    def names_two_patients(self) -> bool:
        """Whether a Patient ID or its issuer came again with another value, so that readers will differ."""
        return any(map(self._walker.repeated.get, (tags.PATIENT_ID, tags.ISSUER, tags.UNIVERSAL_ID)))

    def _header(self) -> Header:
        text = self._text
        # Empty groups at the end of a name may be left out (PS3.5 6.2.1), so they make no other name.
        patient_id, name = text(tags.PATIENT_ID), text(tags.PATIENT_NAME).rstrip("=")
        patient = None
        if patient_id or name:
            patient = Patient(
                patient_id, text(tags.ISSUER), text(tags.UNIVERSAL_ID), text(tags.UNIVERSAL_ID_TYPE), name
            )
        return Header(
            patient,
            text(tags.SOP_CLASS) or text(tags.MEDIA_SOP_CLASS),
            text(tags.SOP_INSTANCE) or text(tags.MEDIA_SOP_INSTANCE),
            text(tags.TRANSFER_SYNTAX),
            text(tags.STUDY),
            text(tags.SERIES),
        )

    def _text(self, tag: int) -> str:
        values = self._walker.values
        if tag not in values:
            return ""
        text = values[tag].decode("latin-1")
        if not text.isascii() or "\x1b" in text:
            text = decode(values[tag], values.get(tags.CHARACTER_SET, b""), is_name=tag == tags.PATIENT_NAME)
        return text.strip(" \0")


class EndFinder:
    """A detector of the end of an instance, for a body with no framing of its own. Memory is constant."""

    __slots__ = ("_walker",)

    def __init__(self, *, max_depth: int) -> None:
        self._walker = ElementWalker(
            frozenset({tags.TRANSFER_SYNTAX}),
            {},
            through=tags.LAST_TAG,
            max_bytes=sys.maxsize,
            max_depth=max_depth,
            read_deflated=False,
            limit_expansion=True,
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
