"""What must be known of an instance before an archive is asked for its pictures or bulk data. No I/O."""

import json
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import msgspec

from xcwado.config.settings import KIB, Limits
from xcwado.dicom import tags
from xcwado.dicom.display.identifying import RISK_TAGS, IdentityRisk, risk_from
from xcwado.dicom.elements import ElementWalker
from xcwado.dicom.header import HEADER_TAGS, Header, HeaderReader
from xcwado.dicomweb.metadata import header_of
from xcwado.dicomweb.multipart import MultipartError, PartHeaders

_AVAILABLE_SYNTAX, _SERIES_NUMBER, _PHOTOMETRIC = 0x00083002, 0x00200011, 0x00280004
_FRAMES, _ROWS = 0x00280008, 0x00280010
_TAGS = HEADER_TAGS | RISK_TAGS | {_AVAILABLE_SYNTAX, _SERIES_NUMBER, _PHOTOMETRIC, _FRAMES, _ROWS}
_KEYS = {f"{tag:08X}": tag for tag in _TAGS}
_PIXEL_KEYS = frozenset(f"{tag:08X}" for tag in tags.PIXEL_TAGS)
_MAX_ATTRIBUTE_BYTES = 16 * KIB
_MAX_CHARACTERS = 64  # of a UID or a code
_LINK = re.compile(rb'"BulkDataURI"\s*+:\s*+(?:\[\s*+)?("(?:[^"\\]|\\.)*+")')
_WHOLE_NUMBER = re.compile(r"\+?([0-9]{1,9})(\.0*)?\Z")
_split_attributes = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode

# Families of SOP classes, by the start of their UIDs.
_STORAGE = "1.2.840.10008.5.1.4.1.1."
_PRESENTATIONS = (f"{_STORAGE}11.", f"{_STORAGE}131")  # presentation states and structured displays
_STRUCTURED_REPORTS = f"{_STORAGE}88."  # and key objects
_DOCUMENTS = f"{_STORAGE}104."
_SELDOM_IMAGES = (
    _STRUCTURED_REPORTS,
    _DOCUMENTS,
    *(_STORAGE + family for family in ("9.", "66", "78.", "481.")),
)


def may_show_others(sop_class: str, media_type: str) -> bool:
    """Whether a rendering of this type could be of the images that the instance refers to.

    That of a presentation state is (PS3.18 8.3.5.1.6). A picture of a report or a key object may be.
    """
    is_text = media_type.startswith(("text/", "application/pdf"))
    return sop_class.startswith(_PRESENTATIONS) or (sop_class.startswith(_STRUCTURED_REPORTS) and not is_text)


class InstanceTraits(NamedTuple):
    """The properties that decide what an archive can make of an instance. Most of a series share them."""

    sop_class: str
    syntax: str  # "" if that is not known
    photometric: str
    is_image: bool
    has_values: bool  # bulk data other than the pixel data; True if that is not known
    identifies_patient: bool  # even in a thumbnail

    @property
    def is_report(self) -> bool:
        """Whether it is a structured report or a key object."""
        return self.sop_class.startswith(_STRUCTURED_REPORTS)

    @property
    def is_document(self) -> bool:
        """Whether it is an encapsulated document, such as a PDF."""
        return self.sop_class.startswith(_DOCUMENTS)

    @property
    def may_have_bulk_data(self) -> bool:
        is_plain = self.sop_class.startswith((_STRUCTURED_REPORTS, *_PRESENTATIONS))
        return self.is_image or self.has_values or not is_plain


class InstanceFacts(NamedTuple):
    """What an instance's header or metadata says about it."""

    header: Header
    traits: InstanceTraits
    series_number: int
    number: int
    frames: int  # 0 if that is not known
    links: tuple[str, ...] = ()  # each BulkDataURI of its metadata, but that of its pixel data


def _whole_number(text: str) -> int:
    found = _WHOLE_NUMBER.match(text)
    return int(found[1]) if found else 0


def _facts(header: Header, texts: Mapping[int, str], has_pixels: bool, has_values: bool) -> InstanceFacts:
    sop_class, frames = header.sop_class[:_MAX_CHARACTERS], texts.get(_FRAMES, "")
    syntax = texts.get(tags.TRANSFER_SYNTAX) or texts.get(_AVAILABLE_SYNTAX, "")
    # An archive may abridge its metadata, so the lack of Rows does not show that there is no image.
    is_image = (has_pixels or not sop_class.startswith(_SELDOM_IMAGES)) and not may_show_others(
        sop_class, "image/*"
    )
    traits = InstanceTraits(
        sop_class,
        syntax[:_MAX_CHARACTERS],
        texts.get(_PHOTOMETRIC, "")[:_MAX_CHARACTERS],
        is_image,
        has_values,
        risk_from(texts) is IdentityRisk.HIGH,
    )
    numbers = (_whole_number(texts.get(tag, "")) for tag in (_SERIES_NUMBER, tags.INSTANCE_NUMBER))
    count = 1 if frames in ("", "0") else _whole_number(frames)
    return InstanceFacts(header, traits, next(numbers), next(numbers), count)


def _text(attribute: object) -> str:
    """The values as a file has them, with backslashes between."""
    found = attribute.get("Value") if isinstance(attribute, dict) else None
    values = found if isinstance(found, list) else [found]
    return "\\".join(str(value).strip(" \0") for value in values if value is not None)


def metadata_facts(text: bytes) -> InstanceFacts:
    """Read one data set of the DICOM JSON Model. Raises MultipartError."""
    try:
        attributes = {key.upper(): value for key, value in _split_attributes(text).items()}
        wanted = {key: bytes(attributes[key]) for key in _KEYS.keys() & attributes.keys()}
        if any(len(value) > _MAX_ATTRIBUTE_BYTES for value in wanted.values()):
            raise MultipartError("its metadata has an attribute that is far too long")
        dataset = {key: json.loads(value.decode(errors="replace")) for key, value in wanted.items()}
        others = b"".join([value for key, value in attributes.items() if key not in _PIXEL_KEYS])
        links = dict.fromkeys(json.loads(link.decode(errors="replace")) for link in _LINK.findall(others))
    except (ValueError, msgspec.DecodeError, RecursionError):
        raise MultipartError("its metadata is not valid JSON") from None
    texts = {_KEYS[key]: _text(attribute) for key, attribute in dataset.items()}
    has_pixels = _ROWS in texts or not _PIXEL_KEYS.isdisjoint(attributes)
    return _facts(header_of(dataset), texts, has_pixels, bool(links))._replace(links=tuple(links))


class MetadataFactsReader:
    """A PartHandler for data sets in JSON, which calls `found` with the facts of each.

    Raises MultipartError for one that is malformed, or longer than `limits.dicom_header_bytes`.
    """

    def __init__(self, found: Callable[[InstanceFacts], None], limits: Limits) -> None:
        self._found, self._max_bytes = found, limits.dicom_header_bytes
        self._text = bytearray()

    def part_began(self, headers: PartHeaders) -> None:
        self._text.clear()

    def part_data(self, data: bytes, start: int, end: int) -> None:
        self._text += memoryview(data)[start:end]
        if len(self._text) > self._max_bytes:
            raise MultipartError(f"the metadata of an instance is longer than {self._max_bytes} bytes")

    def part_ended(self) -> None:
        self._found(metadata_facts(bytes(self._text)))


class HeaderFactsReader(HeaderReader):
    """A HeaderReader that reads on to the last of the tags needed, and can then give the InstanceFacts."""

    __slots__ = ()

    def __init__(self, limits: Limits) -> None:
        self._walker = ElementWalker(
            _TAGS,
            {tags.ISSUER_QUALIFIERS: frozenset({tags.UNIVERSAL_ID, tags.UNIVERSAL_ID_TYPE})},
            through=max(_TAGS),
            max_bytes=limits.dicom_header_bytes,
            max_depth=limits.dicom_depth,
            required=frozenset({tags.SOP_INSTANCE, tags.PATIENT_ID}),
        )

    def facts(self, header: Header) -> InstanceFacts:
        texts = {tag: self._text(tag) for tag in _TAGS if tag in self._walker.values}
        facts = _facts(header, texts, _ROWS in texts, has_values=True)
        # Rows follows Number of Frames, so without either the header may not have been read far enough.
        return facts if _ROWS in texts or _FRAMES in texts else facts._replace(frames=0)
