"""DICOM files: the header as it streams by, whole data sets, pixels and pictures."""

import struct
from contextlib import suppress
from io import BytesIO
from xml.etree import ElementTree

from tests.dicom import reports
from tests.fuzz import instances, reference
from tests.fuzz.target import LIMITS, expect, strict_json, target
from xcwado.config.settings import KIB, MIB
from xcwado.dicom import charset, transcoding
from xcwado.dicom.attributes import ATTRIBUTES
from xcwado.dicom.dataset.json_model import JsonWriter, excerpt
from xcwado.dicom.dataset.reader import DataSet
from xcwado.dicom.dataset.xml_model import write_xml
from xcwado.dicom.display import samples
from xcwado.dicom.display.attributes import DisplayAttributes, read_display_elements
from xcwado.dicom.display.samples import BitAlignment
from xcwado.dicom.display.tones import display_transform
from xcwado.dicom.header import HeaderReader
from xcwado.dicom.pixels import codestream, decoding
from xcwado.dicom.pixels.frames import FrameReader
from xcwado.dicom.pixels.image import main_image
from xcwado.dicom.report.writing import REPORT_TYPES
from xcwado.dicom.tags import SERIES
from xcwado.dicomweb.documents import document_in, is_passive_xml
from xcwado.dicomweb.multipart import EndDetector
from xcwado.refusal import Refusal

_FRAME_BYTES = 256 * KIB  # what a small file may make a decoder allocate
_MOST_FRAMES = 4
_XHTML = "http://www.w3.org/1999/xhtml"


def _opened(data):
    return DataSet(BytesIO(data), LIMITS.dicom_depth)


@target(
    *instances.HEADERS,
    streaming=True,
    verify=lambda data, header: reference.check_patient(data, header.patient),
)
def dicom_header(chunks):
    reader = HeaderReader(max_bytes=MIB, max_depth=LIMITS.dicom_depth, through=SERIES)
    header = next(filter(None, map(reader.feed, chunks)), None) or reader.finish()
    return any(header) and header


@target(*instances.HEADERS, *instances.COMPRESSED[:1], streaming=True)
def dicom_end(chunks):
    """Whether an instance that has no HTTP framing is whole."""
    ending = EndDetector("application/dicom", LIMITS.dicom_depth)
    for chunk in chunks:
        ending.feed(chunk)
    return ending.seen


@target(
    b"ISO_IR 192\nZo\xc3\xab",
    b"\\ISO 2022 IR 87\nYamada=\x1b$B;3ED\x1b(B^Tarou",
    b"ISO 2022 IR 100\\ISO 2022 IR 149\n\xe9=\x1b$)C\xc8\xab^\xe9",
    b"GB18030\n\xcd\xf5",
)
def dicom_text(data):
    character_set, _, value = data.partition(b"\n")
    return charset.decode(value, character_set, is_name=True).encode()


def _is_json_and_xml(data, written):
    ElementTree.fromstring(written[1])
    reference.check_metadata(data, strict_json(written[0]))


@target(*instances.HEADERS, instances.EVERY_VR, refusals=Refusal, verify=_is_json_and_xml)
def dicom_metadata(data):
    return b"".join(JsonWriter().write(_opened(data), "/i")), b"".join(write_xml(_opened(data), "/i"))


@target(*instances.HEADERS, instances.EVERY_VR, refusals=Refusal)
def dicom_excerpt(data):
    """What a folder's index keeps of a file."""
    return excerpt(_opened(data), ATTRIBUTES, MIB, lambda: None)


def _frames(data):
    """The image, and its first frames with no compression."""
    opened = _opened(data)
    image = main_image(opened)
    if image is None or (image.encapsulated and decoding.why_cannot_decode(image, _FRAME_BYTES)):
        return None
    pixels = FrameReader(opened, image, _FRAME_BYTES)
    return image, [b"".join(pixels.native_frame(n)) for n in range(min(image.frames, _MOST_FRAMES))]


def _same_pixels(data, found):
    reference.check_pixels(data, *found)


@target(*instances.NATIVE, refusals=Refusal, verify=_same_pixels)
def dicom_pixels(data):
    return _frames(data)


@target(*instances.COMPRESSED, refusals=Refusal, verify=_same_pixels)
def dicom_compressed(data):
    return _frames(data)


def _reads_the_same(data, rewritten):
    try:
        before = _frames(data)
    except Refusal:
        return
    if before and reference.is_in_order(data):
        expect(_frames(rewritten)[1] == before[1], "transcoding changed the pixels")


@target(
    *instances.HEADERS,
    *instances.COMPRESSED[:2],
    instances.EVERY_VR,
    refusals=Refusal,
    verify=_reads_the_same,
)
def dicom_transcoding(data):
    opened = _opened(data)
    if transcoding.why_cannot_transcode(opened, _FRAME_BYTES):
        return None
    return b"".join(transcoding.transcode(opened, _FRAME_BYTES))


@target(*instances.NATIVE, *instances.DISPLAYED, refusals=Refusal)
def dicom_display(data):
    opened = _opened(data)
    image = main_image(opened)
    if image is None or samples.why_cannot_render(image, _FRAME_BYTES):
        return None
    frames, alignment = FrameReader(opened, image, _FRAME_BYTES), BitAlignment(image)
    plain = bytearray().join(frames.native_frame(0))
    for index in alignment.deciding_frames():
        alignment.note(bytearray().join(frames.native_frame(index)))
    show = display_transform(image, DisplayAttributes(opened, read_display_elements(opened, [1])), 1, None)
    levels = show(samples.as_array(image, plain, alignment))
    expect(levels.shape[:2] == (image.rows, image.columns), "the picture is of another size")
    return levels.tobytes()


@target(
    *instances.CODESTREAMS.values(),
    b"\xff\xd8\xff\xee\0\x0eAdobe"
    + bytes(7)
    + b"\xff\xc3"
    + struct.pack(">HBHHB", 8, 12, 1, 1, 1)
    + b"\xff\xda\0\2\xff\xd9",
)
def codestream_header(data):
    return codestream.begins_frame(data) and codestream.header_of(data)


@target(*instances.DOCUMENTS, refusals=Refusal)
def dicom_document(data):
    opened = _opened(data)
    document = document_in(opened)
    return document and (document.media_type, b"".join(opened.pieces(document.element)))


def _is_markup(_data, written):
    for media_type, text in zip(REPORT_TYPES, written, strict=True):
        if media_type != "text/plain":
            expect(ElementTree.fromstring(text).find(".//script") is None, "a browser would run it")


@target(
    reports.report(
        reports.content("TEXT", "<script>", reports.reference(1, 2), TextValue="a\r\nb"),
        reports.content("SCOORD", GraphicType="POINT", GraphicData=[1, 2]),
        PatientName="Roe^Ann",
    ),
    refusals=Refusal,
    verify=_is_markup,
)
def dicom_report(data):
    return [reports.written(data, media_type) for media_type in REPORT_TYPES]


def _has_no_page(data, _passive):
    with suppress(ElementTree.ParseError):  # as for a prefix that is not declared
        tags = [element.tag for element in ElementTree.fromstring(data).iter()]
        expect(not any(tag.startswith(f"{{{_XHTML}}}") for tag in tags), "a browser would run it")


@target(
    instances.XML_DOCUMENT, f'<a xmlns:h="{_XHTML}x"><h:script/></a>', streaming=True, verify=_has_no_page
)
def document_xml(chunks):
    """An encapsulated document, which is sent as XML only if nothing in it can run."""
    return is_passive_xml(chunks)
