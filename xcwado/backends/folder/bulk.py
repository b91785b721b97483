"""The parts that a bulk value is sent as, and all the bulk data of some instances (PS3.18 10.4.3.3.5)."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from xcwado.backends.folder.answer import (
    Part,
    Representation,
    RepresentationRequest,
    concerning,
    data_set,
    multipart,
    path_of,
)
from xcwado.backends.folder.forms import Form, choose_form
from xcwado.backends.folder.omissions import Omissions
from xcwado.backends.folder.stored import StoredInstance
from xcwado.dicom.dataset.memory import TOO_LARGE, is_too_large
from xcwado.dicom.dataset.reader import DataSet, Element
from xcwado.dicom.dataset.values import bulk_path, is_bulk
from xcwado.dicom.flaws import UNDEFINED
from xcwado.dicom.pixels.frames import FrameReader, native_length
from xcwado.dicom.pixels.image import Image, with_images
from xcwado.dicom.syntaxes import compression_of
from xcwado.dicomweb.documents import DOCUMENT, EncapsulatedDocument, document_in
from xcwado.refusal import Refusal


class Value(NamedTuple):
    """A bulk value, and where it is in its data set."""

    path: tuple[int, ...]
    element: Element
    image: Image | None  # if it is pixel data
    document: EncapsulatedDocument | None = None

    @classmethod
    def of(cls, data: DataSet, path: tuple[int, ...], element: Element, image: Image | None) -> "Value":
        return cls(path, element, image, document_in(data) if element.tag == DOCUMENT and not path else None)

    def form(self, question: RepresentationRequest, *, alone: bool) -> Form | str:
        """As `choose_form`."""
        if self.image is None and self.element.length == UNDEFINED:
            return "it is in fragments, and nothing says how they are encoded"
        own_type = self.document.media_type if self.document else ""
        return choose_form(question, self.image, alone=alone, document_type=own_type)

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
    question: RepresentationRequest,
    instance: StoredInstance,
    data: DataSet,
    value: Value,
    form: Form,
    frame: int | None = None,
) -> Iterator[Span]:
    """Those of the whole value, or of one frame of pixel data that is `stored_by_frame`."""
    path, (_, element, image, document) = path_of(instance), value
    location = path and bulk_path(path, value.path, element.tag)
    if image is None:
        element = document.element if document and not form.syntax else element
        yield Span(location, element.length, partial(data.pieces, element))
        return
    pixels = FrameReader(data, image, question.limits.frame_bytes)
    if frame is None and not form.compressed:
        yield Span(location, native_length(image), pixels.native_value)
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


def _values(
    question: RepresentationRequest, data: DataSet, only_pixels: bool
) -> Iterator[tuple[Value, Form | str]]:
    for path, element, image in with_images(data):
        if (image and not path) if only_pixels else is_bulk(element):
            value = Value.of(data, path, element, image)
            yield value, value.form(question, alone=False)
            if only_pixels:
                return


def _pieces(instance: StoredInstance, part: Part) -> Iterator[bytes]:
    with concerning(instance):
        yield from part.pieces


def _parts(
    question: RepresentationRequest, instances: Sequence[StoredInstance], only_pixels: bool
) -> Iterator[Part]:
    for instance in instances:
        with data_set(instance, question.limits) as data:
            for value, form in _values(question, data, only_pixels):
                if isinstance(form, Form):
                    parts = (whole_part(span, form) for span in spans(question, instance, data, value, form))
                    yield from (part._replace(pieces=_pieces(instance, part)) for part in parts)


def _check_frames(question: RepresentationRequest, data: DataSet, value: Value, form: Form) -> None:
    """Raises now what finding the frames of a value would raise once the status has left."""
    if (image := value.image) is None or not image.encapsulated:
        return
    pixels = FrameReader(data, image, question.limits.frame_bytes)
    if form.compressed:
        pixels.stored_length(image.frames - 1 if value.stored_by_frame else None)
    elif is_too_large(pixels.estimated_memory(), question.limits.decoding_bytes):
        raise Refusal(406, TOO_LARGE)


def all_bulk_data(question: RepresentationRequest, *, only_pixels: bool = False) -> Representation:
    """Reads the files twice: the status depends on them all, and a list of their values could be huge."""
    omissions, first_type = Omissions(question), ""

    def has_values(instance: StoredInstance) -> bool:
        nonlocal first_type
        sent_type = ""
        with data_set(instance, question.limits) as data:
            for value, form in _values(question, data, only_pixels):
                if isinstance(form, str):
                    omissions.add(form, "value")
                else:
                    _check_frames(question, data, value, form)
                    sent_type = sent_type or form.media_type
        first_type = first_type or sent_type
        return bool(sent_type)

    instances = omissions.screen(has_values)
    if not instances:
        kind = "pixel" if only_pixels else "bulk"
        raise omissions.error if omissions else Refusal(404, f"there is no {kind} data here")
    return Representation(
        *multipart(first_type, _parts(question, instances, only_pixels)), instances, omissions.warning
    )
