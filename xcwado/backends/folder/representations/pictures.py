"""Choosing the frames that become pictures, and rendering them. It needs numpy and Pillow."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from itertools import chain, groupby

from xcwado.backends.folder.representations.base import (
    InstanceRefusal,
    Omissions,
    Representation,
    RepresentationPart,
    RepresentationRequest,
    multipart,
    open_data_set,
)
from xcwado.backends.folder.representations.frames import check_numbers
from xcwado.backends.folder.stored import StoredInstance, url_path
from xcwado.dicom.dataset.memory import TOO_LARGE, MemoryClaim, is_too_large
from xcwado.dicom.dataset.reader import DataSet
from xcwado.dicom.dataset.source import PIECE, DamagedFile
from xcwado.dicom.display.attributes import DisplayAttributes, read_display_elements
from xcwado.dicom.display.picture import encode_picture, memory_to_encode
from xcwado.dicom.display.samples import BitAlignment, as_array, why_cannot_render
from xcwado.dicom.display.settings import JPEG, Layout
from xcwado.dicom.display.tones import display_transform, memory_to_display
from xcwado.dicom.pixels.frames import FrameReader
from xcwado.dicom.pixels.image import Image, main_image
from xcwado.dicomweb.rendering import PictureFormat, RenderOptions, lay_out
from xcwado.refusal import Refusal

_LARGEST_JPEG = 65500  # pixels in either direction


class FrameRenderer:
    """The maker of one request's pictures. Call `rendered` or `thumbnail`, once.

    Both block, and raise if no instance can be shown. Frames are decoded only as the body is read.
    """

    def __init__(
        self,
        request: RepresentationRequest,
        numbers: Sequence[int],
        options: RenderOptions,
        picture_format: PictureFormat,
    ) -> None:
        """`numbers` are the frames that the URL names; without any, an instance shows its first."""
        self._request = request
        self._numbers, self._named = numbers or [1], bool(numbers)
        self._options = options
        self._format = picture_format
        self._omissions = Omissions(request)

    def rendered(self) -> Representation:
        """Pictures of every instance that can be shown, with a warning about the others."""
        if not (shown := self._omissions.select(self._can_be_shown)):
            raise self._omissions.error
        return self._representation(shown, self._omissions.warning)

    def thumbnail(self) -> Representation:
        """One picture, from the middle of the first series with an image: the ends often show only air."""
        candidates = _from_the_middles(self._request.instances)
        for instance in candidates:
            if self._omissions.passes(instance, self._can_be_shown):
                return self._representation([instance])._replace(substitutes=candidates)
        raise self._omissions.error

    def _can_be_shown(self, instance: StoredInstance) -> bool:
        """Judged by the header alone, since the status is sent before most frames are read."""
        try:
            with open_data_set(instance, self._request.limits) as data:
                if isinstance(image := self._image(data), str):
                    self._omissions.add(image)
                    return False
                attributes = DisplayAttributes(data, read_display_elements(data, self._numbers))
                for number in self._numbers:
                    display_transform(image, attributes, number, self._options.window)
        except Refusal as refusal:
            if refusal.status != 400:
                raise
            raise InstanceRefusal(instance, refusal) from None  # the region may be inside the other images
        return True

    def _image(self, data: DataSet) -> Image | str:
        """The instance's image, or why there is none to show."""
        limits = self._request.limits
        if (image := main_image(data)) is None:
            return "it holds no image"
        check_numbers(image, self._numbers)
        if reason := why_cannot_render(image, limits.frame_bytes):
            return reason
        if self._format.media_type == JPEG and max(self._layout(image).size) > _LARGEST_JPEG:
            return f"a JPEG cannot be over {_LARGEST_JPEG} pixels wide or high"
        image.check_frames()
        decoding = FrameReader(data, image, limits.frame_bytes).memory_for(max(self._numbers) - 1)
        memory = _memory(image, decoding, self._layout(image))
        return TOO_LARGE if is_too_large(memory, limits.decoding_bytes) else image

    def _layout(self, image: Image) -> Layout:
        return lay_out(image.columns, image.rows, self._options.viewport)

    def _parts(self, instance: StoredInstance) -> Iterator[RepresentationPart | MemoryClaim]:
        limits, path = self._request.limits, url_path(instance)
        with open_data_set(instance, limits) as data:
            if isinstance(image := self._image(data), str):
                raise Refusal(406, image)
            pixels, layout = FrameReader(data, image, limits.frame_bytes), self._layout(image)
            attributes = DisplayAttributes(data, read_display_elements(data, self._numbers))
            alignment = yield from _alignment(image, pixels, layout)
            for number in self._numbers:
                show = display_transform(image, attributes, number, self._options.window)
                plain = yield from _whole_frame(image, pixels, number - 1, layout)
                levels = show(as_array(image, plain, alignment))
                del plain
                picture = encode_picture(levels, layout, self._format.media_type, self._options.quality)
                del levels
                yield MemoryClaim(len(picture))
                tail = f"/frames/{number}/rendered" if self._named else "/rendered"
                yield RepresentationPart(
                    self._format.media_type, _sliced(picture), path and path + tail, len(picture)
                )
                del picture
                yield MemoryClaim(0)

    def _representation(self, shown: Sequence[StoredInstance], warning: str = "") -> Representation:
        parts = (part for instance in shown for part in self._parts(instance))
        if self._format.multipart:
            return Representation(*multipart(self._format.media_type, parts), shown, warning)
        pieces = (
            piece for part in parts for piece in ([part] if isinstance(part, MemoryClaim) else part.pieces)
        )
        return Representation(self._format.media_type, pieces, shown, warning)


def _from_the_middles(instances: Sequence[StoredInstance]) -> Iterator[StoredInstance]:
    """Each series in turn, from its middle to its end and then from its start."""
    start = 0
    for count in [sum(1 for _ in series) for _, series in groupby(each.series for each in instances)]:
        middle, stop = start + count // 2, start + count
        for position in chain(range(middle, stop), range(start, middle)):
            yield instances[position]
        start = stop


def _alignment(
    image: Image, pixels: FrameReader, layout: Layout
) -> Generator[MemoryClaim, None, BitAlignment]:
    """Read the frames that decide which bits of a sample are in use. For `yield from`."""
    alignment = BitAlignment(image)
    for index in alignment.deciding_frames():
        with suppress(DamagedFile):  # a damaged frame fails only the requests for that frame
            alignment.note((yield from _whole_frame(image, pixels, index, layout)))
        yield MemoryClaim(0)
    return alignment


def _whole_frame(
    image: Image, pixels: FrameReader, index: int, layout: Layout
) -> Generator[MemoryClaim, None, bytearray]:
    """One uncompressed frame, for `yield from`. The last MemoryClaim is enough to make its picture."""
    memory = _memory(image, pixels.memory_for(index), layout)
    reading, computing = MemoryClaim(memory, reading=True), MemoryClaim(memory)
    yield reading
    plain = bytearray()
    for piece in pixels.native_frame(index):
        plain += piece
        if isinstance(piece, MemoryClaim):
            yield reading if piece.reading else computing
        elif not image.encapsulated:
            yield reading
    yield computing
    return plain


def _memory(image: Image, decoding: int, layout: Layout) -> int:
    """The bytes needed by the largest of the three steps: decoding, display and encoding."""
    colour = not image.photometric.startswith("MONOCHROME") or image.samples > 1
    encoding = memory_to_encode(image.columns, image.rows, colour, layout)
    return max(decoding + image.frame_bytes, memory_to_display(image, colour), encoding)


def _sliced(picture: bytes) -> Iterator[bytes]:
    for at in range(0, len(picture), PIECE):
        yield picture[at : at + PIECE]
