"""The frames resource: frames of one instance, in the order asked for."""

from collections.abc import Iterator, Sequence

from xcwado.backends.folder.representations.base import (
    Representation,
    RepresentationPart,
    RepresentationRequest,
    located_at,
    multipart,
    open_data_set,
    pieces_of,
)
from xcwado.backends.folder.representations.forms import PartForm, choose_form
from xcwado.backends.folder.stored import url_path
from xcwado.dicom.pixels.frames import FrameReader
from xcwado.dicom.pixels.image import Image, main_image
from xcwado.dicom.syntaxes import compression_of
from xcwado.refusal import Refusal

_MOST_DIGITS = 12  # as in an Integer String; a longer number is past any last frame


def frame_numbers(path: str) -> list[int]:
    """The numbers in the frame list that ends `path`. Raises a 400 Refusal for a zero or a repeat."""
    texts = [text.lstrip("0") for text in path.rpartition("/")[2].split(",")]
    if not all(texts):
        raise Refusal(400, "frames are numbered from 1")
    if len(set(texts)) < len(texts):
        raise Refusal(400, "the frame list names a frame twice")
    return [int(text[: _MOST_DIGITS + 1]) for text in texts]


def check_numbers(image: Image, numbers: Sequence[int]) -> None:
    """Raise a 404 Refusal unless the image has all these frames."""
    if max(numbers) > image.frames:
        raise Refusal(404, "the instance does not have that many frames")


def _parts(
    request: RepresentationRequest, image: Image, form: PartForm, numbers: list[int]
) -> Iterator[RepresentationPart]:
    instance, limits = request.instances[0], request.limits
    path = url_path(instance)
    with open_data_set(instance, limits) as data:
        pixels = FrameReader(data, image, limits.frame_bytes)
        for number in numbers:
            if form.compressed:
                length = pixels.stored_length(number - 1)
                pieces = pixels.stored(number - 1, 0, length)
            else:
                length, pieces = image.frame_bytes, pixels.native_frame(number - 1)
            yield RepresentationPart(form.content_type, pieces, path and f"{path}/frames/{number}", length)


def represent(request: RepresentationRequest) -> Representation:
    numbers, instance = frame_numbers(request.resource.path), request.instances[0]
    with open_data_set(instance, request.limits) as data:
        image = main_image(data)
    if image is None:
        raise Refusal(404, "the instance has no pixel data, and so no frames")
    check_numbers(image, numbers)
    if image.encapsulated and compression_of(image.syntax).video:
        raise Refusal(406, "the source cannot divide a video into frames; its pixeldata is the whole stream")
    form = choose_form(request, image, alone=len(numbers) == 1)
    if isinstance(form, str):
        raise Refusal(406, form)
    parts = _parts(request, image, form, numbers)
    if form.multipart:
        return Representation(*multipart(form.media_type, parts), [instance])
    return Representation(
        form.content_type, pieces_of(parts), [instance], "", located_at(request.resource.path)
    )
