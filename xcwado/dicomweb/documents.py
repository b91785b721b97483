"""Encapsulated documents (PS3.3 C.24.2), and the media type under which one can safely be sent.

The file declares the type, and a browser would run a page or a script as if the gateway had written it. So
only types that are known to be passive are trusted, and XML only after it has been checked.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple
from xml.parsers import expat

from xcwado.batching import XmlFeeder
from xcwado.dicom.dataset.reader import DataSet, DataSetWalk, Element
from xcwado.dicom.encoding import UNDEFINED
from xcwado.dicom.syntaxes import OCTET_STREAM
from xcwado.dicomweb.media import parse_media_type

DOCUMENT = 0x00420011

_PDF = "application/pdf"
_XML = frozenset({"text/xml", "application/xml"})
# No document of these types ends in a zero byte, so one at its end is padding.
_TEXT = _XML | {_PDF, "text/plain", "text/rtf", "application/rtf", "model/obj", "model/mtl"}
DOCUMENT_TYPES = _TEXT | {"model/stl"}

_MEDIA_TYPE, _LENGTH = 0x00420012, 0x00420015
_LONGEST_XML = 16 * 1024 * 1024
_DEEPEST_XML = 256
# The vocabularies that a browser runs, or that can write one of those.
_ACTIVE = ("/1999/xhtml", "/2000/svg", "/1998/math/mathml", "/1999/xsl/transform", "/wd-xsl", ".xul")


class EncapsulatedDocument(NamedTuple):
    """The place of a document, such as a PDF, in its DICOM file, and the type under which to send it."""

    element: Element  # without the byte that pads it
    media_type: str  # one of DOCUMENT_TYPES, or octet-stream


def document_in(data: DataSet) -> EncapsulatedDocument | None:
    """The data set's encapsulated document, if it has one. Reads the file, so it blocks."""
    walk = DataSetWalk(data)
    found = {e.tag: e for e in walk if e.tag in (DOCUMENT, _MEDIA_TYPE, _LENGTH) and not walk.path}
    element = found.get(DOCUMENT)
    if element is None or element.length in (0, UNDEFINED):
        return None
    label, length = ((found[tag].value or b"") if tag in found else b"" for tag in (_MEDIA_TYPE, _LENGTH))
    name = parse_media_type(label.strip(b" \0").decode("latin-1")).name
    if name in ("", OCTET_STREAM) and data.source.read(element.at, 5) == b"%PDF-":
        name = _PDF
    if declared := int.from_bytes(length, "little"):
        padded = declared == element.length - 1
    else:  # in UTF-16, the last character has a zero of its own
        start, end = data.source.read(element.at, 2), data.source.read(element.at + element.length - 1, 1)
        padded = name in _TEXT and end == b"\0" and start not in (b"\xff\xfe", b"<\0")
    element = element._replace(length=element.length - padded)
    passive = name in DOCUMENT_TYPES and (
        name not in _XML or (element.length <= _LONGEST_XML and is_passive_xml(data.pieces(element)))
    )
    return EncapsulatedDocument(element, name if passive else OCTET_STREAM)


class _ActiveContent(Exception):
    """Raised by an expat handler to stop at something that a browser might run."""


def is_passive_xml(pieces: Iterable[bytes]) -> bool:
    """Whether the XML is well-formed, and has nothing that a browser would run."""
    depth = 0

    def refuse(*_: object) -> None:
        raise _ActiveContent

    def opened(_name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > _DEEPEST_XML or any(name.endswith(_ACTIVE) for name in _namespaces(attributes)):
            refuse()

    def closed(_name: str) -> None:
        nonlocal depth
        depth -= 1

    def instruction(_target: str, text: str) -> None:
        """Allow a style sheet at a path or an HTTP URL: browsers load none from another origin.

        They do load a `data:` URL, so any other scheme is refused, as is a reference that could spell one.
        """
        if ":" in text.replace("http://", "").replace("https://", "") or "&" in text:
            refuse()

    parser = expat.ParserCreate(intern=None)
    parser.StartDoctypeDeclHandler = refuse  # its entities and defaults could spell anything
    parser.StartElementHandler, parser.EndElementHandler = opened, closed
    parser.ProcessingInstructionHandler = instruction
    feeder = XmlFeeder(parser)
    try:
        for piece in pieces:
            feeder.feed(piece)
        feeder.feed(b"", last=True)
    except (_ActiveContent, expat.ExpatError):
        return False
    return True


def _namespaces(attributes: dict[str, str]) -> Iterator[str]:
    return (value.strip().lower() for name, value in attributes.items() if name.startswith("xmlns"))
