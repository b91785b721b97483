"""Choosing the frames of an image that become pictures, and rendering them. It needs numpy and Pillow."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

from xcwado.backends.folder.representations.base import (
    InstanceRefusal,
    RepresentationPart,
    RepresentationRequest,
    attributed_pieces,
)
from xcwado.backends.folder.representations.frames import check_numbers
from xcwado.backends.folder.representations.rendition import Rendition
from xcwado.backends.folder.stored import StoredInstance, url_path
from xcwado.dicom.dataset.memory import TOO_LARGE, MemoryClaim, is_too_large
from xcwado.dicom.dataset.reader import DataSet
from xcwado.dicom.dataset.source import PIECE, DamagedFile
from xcwado.dicom.display.attributes import DisplayAttributes, read_display_elements
from xcwado.dicom.display.gif import GIF_END, GifAnimation
from xcwado.dicom.display.picture import encode_picture, memory_to_encode
from xcwado.dicom.display.samples import BitAlignment, as_array, why_cannot_render
from xcwado.dicom.display.settings import GIF, JPEG, Layout
from xcwado.dicom.display.tones import (
    NO_VALUES,
    ValueRange,
    display_transform,
    lacks_window,
    memory_to_display,
    widened,
)
from xcwado.dicom.pixels.frames import FrameReader
from xcwado.dicom.pixels.image import Image
from xcwado.dicomweb.rendering import (
    RenderedFormat,
    RenderOptions,
    check_profile,
    choose_format,
    format_for_frames,
    lay_out,
)
from xcwado.refusal import Refusal

_LARGEST_JPEG = 65500  # pixels in either direction
# Frames with no window take one from as many frames as have this many pixels, within these counts.
_SAMPLED_PIXELS, _FEWEST_SAMPLED, _MOST_SAMPLED = 1 << 22, 5, 256
_FIRST_FRAME_ONLY = (
    "only the first of {} frames is shown. Accept multipart/related or image/gif for them all, "
    "or ask for each by its number"
)


class _Pictures(NamedTuple):
    """The pictures to make of one image."""

    instance: StoredInstance
    image: Image
    numbers: Sequence[int]  # of the frames, from 1
    format: RenderedFormat
    layout: Layout

    def display_attributes(self, data: DataSet, further: Iterable[int] = ()) -> DisplayAttributes:
        """Those of its frames, and of some `further` ones."""
        every_frame = range(1, self.image.frames + 1)
        wanted = every_frame if len(self.numbers) == len(every_frame) else {*self.numbers, *further}
        return DisplayAttributes(data, read_display_elements(data, wanted))

    def memory(self, decoding: int) -> int:
        """The bytes needed by the largest of the three steps: decoding, display and encoding."""
        image = self.image
        colour = not image.photometric.startswith("MONOCHROME") or image.samples > 1
        encoding = memory_to_encode(image.columns, image.rows, colour, self.layout, self.format.media_type)
        return max(decoding + image.frame_bytes, memory_to_display(image, colour), encoding)


class FrameRenderer:
    """The maker of one request's pictures. It blocks. Frames are decoded only as the body is read."""

    def __init__(
        self, request: RepresentationRequest, numbers: Sequence[int], options: RenderOptions
    ) -> None:
        """`numbers` are the frames to show of each instance; without any, it shows them all."""
        self._request, self._numbers, self._options = request, numbers, options
        self._is_thumbnail = request.resource.kind == "thumbnail"
        self._still_format = cache(partial(choose_format, request.accept))

    def rendition(
        self, instance: StoredInstance, data: DataSet, image: Image, *, blurred: bool = False
    ) -> Rendition:
        """Judged by the header alone, since the status is sent before most frames are read.

        Raises a Refusal if the image cannot be shown.
        """
        check_numbers(image, self._numbers or [1])
        numbers, lacking, location = self._numbers or range(1, image.frames + 1), "", ""
        if (chosen := self._whole_format(len(numbers))) is None:
            chosen, numbers = self._still_format(False), [1]
            lacking = _FIRST_FRAME_ONLY.format(image.frames)
            location = f"{self._request.resource.path.removesuffix('/rendered')}/frames/1/rendered"
        if reason := why_cannot_render(image, self._request.limits.frame_bytes):
            raise Refusal(406, reason)
        try:
            check_profile(self._request.parameters, chosen.media_type)
            layout = lay_out(image.columns, image.rows, self._options.viewport)
        except Refusal as refusal:
            raise InstanceRefusal(instance, refusal) from None  # the region may be inside the other images
        pictures = _Pictures(instance, image, numbers, chosen, layout._replace(blurred=blurred))
        self._check(data, pictures)
        return Rendition(chosen, partial(self._parts, pictures), lacking, location)

    def _whole_format(self, count: int) -> RenderedFormat | None:
        """The format for `count` frames, or None if the caller takes only a lone still picture."""
        request = self._request
        if self._is_thumbnail or (request.resource.instance and count == 1):
            return self._still_format(False)
        if not request.resource.instance:
            return self._still_format(True)
        return format_for_frames(request.accept) or (self._still_format(True) if self._numbers else None)

    def _check(self, data: DataSet, pictures: _Pictures) -> None:
        limits, (_, image, numbers, chosen, layout) = self._request.limits, pictures
        if chosen.media_type == JPEG and max(layout.size) > _LARGEST_JPEG:
            raise Refusal(406, f"a JPEG cannot be over {_LARGEST_JPEG} pixels wide or high")
        image.check_frames()
        last = max(self._numbers) if self._numbers else numbers[-1]
        decoding = FrameReader(data, image, limits.frame_bytes).memory_for(last - 1)
        if is_too_large(pictures.memory(decoding), limits.decoding_bytes):
            raise Refusal(406, TOO_LARGE)
        attributes = pictures.display_attributes(data)
        # Check each frame that has attributes of its own, and one of those that share theirs.
        distinct = attributes.frames_with_groups()
        distinct.add(next((number for number in numbers if number not in distinct), last))
        for number in distinct:
            display_transform(image, attributes, number, self._options.window)

    def _parts(self, pictures: _Pictures, data: DataSet) -> Iterator[RepresentationPart | MemoryClaim]:
        instance, image, numbers, chosen, _ = pictures
        sampled = [] if self._is_thumbnail or self._options.window else _sampled_frames(image)
        attributes = pictures.display_attributes(data, sampled)
        encoded = self._encoded(pictures, attributes, sampled)
        if len(numbers) > 1 and not chosen.multipart:
            yield RepresentationPart(GIF, attributed_pieces(instance, _animation(encoded, attributes)))
            return
        path = url_path(instance)
        is_target = self._request.resource.instance and image.frames == 1 and not self._numbers
        for each in encoded:
            if isinstance(each, MemoryClaim):
                yield each
                continue
            number, picture = each
            tail = "/rendered" if is_target else f"/frames/{number}/rendered"
            yield RepresentationPart(chosen.media_type, _sliced(picture), path and path + tail, len(picture))
            del each, picture

    def _encoded(
        self, pictures: _Pictures, attributes: DisplayAttributes, sampled: Sequence[int]
    ) -> Iterator[tuple[int, bytes] | MemoryClaim]:
        """The number and the picture of each frame."""
        (_, image, numbers, chosen, layout), options = pictures, self._options
        pixels = FrameReader(attributes.data, image, self._request.limits.frame_bytes)
        alignment = yield from _alignment(pictures, pixels)
        shared = None
        for number in numbers:
            if shared is None and sampled and lacks_window(image, attributes, number):
                shared = yield from _shared_range(pictures, pixels, alignment, attributes, sampled)
            show = display_transform(image, attributes, number, options.window, shared or NO_VALUES)
            plain = yield from _whole_frame(pictures, pixels, number - 1)
            levels = show(as_array(image, plain, alignment))
            del plain
            picture = encode_picture(levels, layout, chosen.media_type, options.quality)
            del levels
            yield MemoryClaim(len(picture))
            yield number, picture
            del picture
            yield MemoryClaim(0)


def _animation(
    encoded: Iterator[tuple[int, bytes] | MemoryClaim], attributes: DisplayAttributes
) -> Iterator[bytes]:
    animation, times = GifAnimation(), attributes.frame_times()
    for each in encoded:
        if isinstance(each, MemoryClaim):
            yield each
            continue
        number, picture = each
        start, pixels = animation.frame(picture, times[min(number, len(times)) - 1])
        yield start
        yield from _sliced(pixels)
        del each, picture, pixels
    yield GIF_END


def _sampled_frames(image: Image) -> list[int]:
    """The numbers of some frames that are spread evenly through a multi-frame image, or of them all."""
    affordable = _SAMPLED_PIXELS // (image.rows * image.columns)
    count = min(max(affordable, _FEWEST_SAMPLED), _MOST_SAMPLED, image.frames)
    return [1 + (image.frames - 1) * n // (count - 1) for n in range(count)] if count > 1 else []


def _shared_range(
    pictures: _Pictures,
    pixels: FrameReader,
    alignment: BitAlignment,
    attributes: DisplayAttributes,
    sampled: Sequence[int],
) -> Generator[MemoryClaim, None, ValueRange]:
    """The values that the window of each frame spans, if the file gives it none. For `yield from`.

    With a window for each frame, a faint one would look as bright as the rest. The same frames are read
    whichever is to be shown, so a frame looks the same alone as among the others.
    """
    image, known = pictures.image, NO_VALUES
    for number in sampled:
        with suppress(Refusal):  # a bad frame fails only the requests for that frame
            widen = widened(known, image, attributes, number)
            known = widen(as_array(image, (yield from _whole_frame(pictures, pixels, number - 1)), alignment))
        yield MemoryClaim(0)
    return known


def _alignment(pictures: _Pictures, pixels: FrameReader) -> Generator[MemoryClaim, None, BitAlignment]:
    """Read the frames that decide which bits of a sample are in use. For `yield from`."""
    alignment = BitAlignment(pictures.image)
    for index in alignment.deciding_frames():
        with suppress(DamagedFile):  # a damaged frame fails only the requests for that frame
            alignment.note((yield from _whole_frame(pictures, pixels, index)))
        yield MemoryClaim(0)
    return alignment


def _whole_frame(
    pictures: _Pictures, pixels: FrameReader, index: int
) -> Generator[MemoryClaim, None, bytearray]:
    """One uncompressed frame, for `yield from`. The last MemoryClaim is enough to make its picture."""
    memory = pictures.memory(pixels.memory_for(index))
    reading, computing = MemoryClaim(memory, reading=True), MemoryClaim(memory)
    yield reading
    plain = bytearray()
    for piece in pixels.native_frame(index):
        plain += piece
        if isinstance(piece, MemoryClaim):
            yield reading if piece.reading else computing
        elif not pictures.image.encapsulated:
            yield reading
    yield computing
    return plain


def _sliced(picture: bytes | memoryview) -> Iterator[bytes]:
    for at in range(0, len(picture), PIECE):
        yield bytes(picture[at : at + PIECE])
