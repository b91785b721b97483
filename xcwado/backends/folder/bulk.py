"""The parts that a bulk value is sent as, and all the bulk data of some instances (PS3.18 10.4.3.3.5)."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from xcwado.backends.folder.answer import Answer, Part, Question, multipart, opened, path_of
from xcwado.backends.folder.forms import Form, Omissions, choose_form
from xcwado.backends.folder.snapshot import Subset
from xcwado.backends.folder.stored import Instance
from xcwado.dicomweb.dataset.image import Image, with_images
from xcwado.dicomweb.dataset.pixels import Pixels, plain_length
from xcwado.dicomweb.dataset.reader import DataSet, Element
from xcwado.dicomweb.dataset.values import bulk_path, is_bulk
from xcwado.dicomweb.syntaxes import compression_of
from xcwado.refusal import Refusal


class Value(NamedTuple):
    path: tuple[int, ...]
    element: Element
    image: Image | None  # if it is pixel data

    @property
    def stored_by_frame(self) -> bool:
        """Whether it takes several parts when it is sent compressed."""
        image = self.image
        return bool(
            image and image.encapsulated and image.frames > 1 and not compression_of(image.syntax).video
        )


class Span(NamedTuple):
    """The content of one part, which can be read while its file is open."""

    location: str
    length: int
    read: Callable[[int, int], Iterator[bytes]]  # from a start to a stop


def spans(
    question: Question, instance: Instance, data: DataSet, value: Value, form: Form, frame: int | None = None
) -> Iterator[Span]:
    """Those of the whole value, or of one frame of pixel data that is `stored_by_frame`."""
    path, (_, element, image) = path_of(instance), value
    location = path and bulk_path(path, value.path, element.tag)
    if image is None:
        yield Span(location, element.length, partial(data.pieces, element))
        return
    pixels = Pixels(data, image, question.limits.frame_bytes)
    if frame is None and not form.compressed:
        yield Span(location, plain_length(image), pixels.plain_value)
    elif not value.stored_by_frame:
        yield Span(location, pixels.stored_length(None), partial(pixels.stored, None))
    else:
        for index in range(image.frames) if frame is None else [frame]:
            where = location and f"{location}/frames/{index + 1}"
            if form.compressed:
                yield Span(where, pixels.stored_length(index), partial(pixels.stored, index))
            else:
                yield Span(where, image.frame_bytes, partial(pixels.decoded_frame, index))


def whole_part(span: Span, form: Form) -> Part:
    return Part(form.content_type, span.read(0, span.length), span.location, span.length)


def _values(question: Question, data: DataSet, only_pixels: bool) -> Iterator[tuple[Value, Form | str]]:
    for path, element, image in with_images(data):
        if (image and not path) if only_pixels else is_bulk(element):
            yield Value(path, element, image), choose_form(question, image, alone=False)
            if only_pixels:
                return


def _parts(question: Question, instances: Sequence[Instance], only_pixels: bool) -> Iterator[Part]:
    for instance in instances:
        with opened(instance) as file:
            data = DataSet(file, question.limits.dicom_depth)
            for value, form in _values(question, data, only_pixels):
                if isinstance(form, Form):
                    yield from (whole_part(s, form) for s in spans(question, instance, data, value, form))


def all_bulk_data(question: Question, *, only_pixels: bool = False) -> Answer:
    """Reads the files twice: the status depends on them all, and a list of their values could be huge."""
    omissions, first_type = Omissions("value"), ""

    def has_values(instance: Instance) -> bool:
        nonlocal first_type
        sent = False
        with opened(instance) as file:
            for _, form in _values(question, DataSet(file, question.limits.dicom_depth), only_pixels):
                if isinstance(form, str):
                    omissions.add(form)
                else:
                    sent, first_type = True, first_type or form.media_type
        return sent

    instances = Subset(question.instances, has_values)
    if not instances:
        kind = "pixel" if only_pixels else "bulk"
        raise omissions.refusal if omissions else Refusal(404, f"there is no {kind} data here")
    return Answer(
        *multipart(first_type, _parts(question, instances, only_pixels)), instances, omissions.warning
    )
