"""Frames of an instance, in the order asked for."""

from collections.abc import Iterator, Sequence

from xcwado.backends.folder.answer import (
    Part,
    Representation,
    RepresentationRequest,
    data_set,
    multipart,
    path_of,
)
from xcwado.backends.folder.forms import Form, choose_form
from xcwado.dicom.pixels.frames import FrameReader
from xcwado.dicom.pixels.image import Image, main_image
from xcwado.dicom.syntaxes import compression_of
from xcwado.refusal import Refusal

_MOST_DIGITS = 12  # as in an IS


def frame_numbers(path: str) -> list[int]:
    texts = [text.lstrip("0") for text in path.rpartition("/")[2].split(",")]
    if not all(texts):
        raise Refusal(400, "frames are numbered from 1")
    if len(set(texts)) < len(texts):
        raise Refusal(400, "the frame list names a frame twice")
    return [int(text[: _MOST_DIGITS + 1]) for text in texts]


def check_numbers(image: Image, numbers: Sequence[int]) -> None:
    if max(numbers) > image.frames:
        raise Refusal(404, "the instance does not have that many frames")


def _parts(question: RepresentationRequest, image: Image, form: Form, numbers: list[int]) -> Iterator[Part]:
    instance, limits = question.instances[0], question.limits
    path = path_of(instance)
    with data_set(instance, limits) as data:
        pixels = FrameReader(data, image, limits.frame_bytes)
        for number in numbers:
            if form.compressed:
                length = pixels.stored_length(number - 1)
                pieces = pixels.stored(number - 1, 0, length)
            else:
                length, pieces = image.frame_bytes, pixels.native_frame(number - 1)
            yield Part(form.content_type, pieces, path and f"{path}/frames/{number}", length)


def answer(question: RepresentationRequest) -> Representation:
    numbers, instance = frame_numbers(question.resource.path), question.instances[0]
    with data_set(instance, question.limits) as data:
        image = main_image(data)
    if image is None:
        raise Refusal(404, "the instance has no pixel data, and so no frames")
    check_numbers(image, numbers)
    if image.encapsulated and compression_of(image.syntax).video:
        raise Refusal(406, "the source cannot divide a video into frames; its pixeldata is the whole stream")
    form = choose_form(question, image, alone=len(numbers) == 1)
    if isinstance(form, str):
        raise Refusal(406, form)
    parts = _parts(question, image, form, numbers)
    if form.multipart:
        return Representation(*multipart(form.media_type, parts), [instance])
    return Representation(form.content_type, (piece for part in parts for piece in part.pieces), [instance])
