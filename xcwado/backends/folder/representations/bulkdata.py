"""The bulkdata and pixeldata resources: one value, with Range, or all the values of some instances."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from xcwado.backends.folder.representations.base import (
    Omissions,
    Representation,
    RepresentationPart,
    RepresentationRequest,
    attributed_pieces,
    multipart,
    open_data_set,
    single_part,
)
from xcwado.backends.folder.representations.forms import PartForm, choose_form
from xcwado.backends.folder.stored import StoredInstance, url_path
from xcwado.dicom.dataset.memory import TOO_LARGE, is_too_large
from xcwado.dicom.dataset.reader import DataSet, Element
from xcwado.dicom.dataset.values import bulk_path, is_bulk
from xcwado.dicom.encoding import UNDEFINED
from xcwado.dicom.pixels.frames import FrameReader, native_length
from xcwado.dicom.pixels.image import Image, main_image, with_images
from xcwado.dicom.syntaxes import compression_of
from xcwado.dicomweb.documents import DOCUMENT, EncapsulatedDocument, document_in
from xcwado.dicomweb.media import byte_range
from xcwado.refusal import Refusal

_VALUE_PATH = re.compile(
    r"bulk(?:data)?/(?P<steps>(?:[0-9a-f]{8}/[0-9]{1,10}/)*[0-9a-f]{8})(?:/frames/(?P<frame>[0-9]{1,12}))?\Z"
)
_NO_VALUE = "the source has no value at this bulk data URL"


class _BulkValue(NamedTuple):
    """A bulk value, and where it is in its data set."""

    path: tuple[int, ...]  # the tag and item number of each sequence that it is in
    element: Element
    image: Image | None  # if it is pixel data
    document: EncapsulatedDocument | None = None

    @classmethod
    def of(cls, data: DataSet, path: tuple[int, ...], element: Element, image: Image | None) -> "_BulkValue":
        return cls(path, element, image, document_in(data) if element.tag == DOCUMENT and not path else None)

    def form(self, request: RepresentationRequest, *, alone: bool) -> PartForm | str:
        """The form to send it in, or why there is none: see `choose_form`."""
        if self.image is None and self.element.length == UNDEFINED:
            return "it is in fragments, and nothing says how they are encoded"
        own_type = self.document.media_type if self.document else ""
        return choose_form(request, self.image, alone=alone, document_type=own_type)

    @property
    def stored_by_frame(self) -> bool:
        """Whether it takes several parts when it is sent compressed."""
        image = self.image
        return bool(
            image and image.encapsulated and image.frames > 1 and not compression_of(image.syntax).video
        )


class _PartContent(NamedTuple):
    """The content of one part, which can be read while its file is open."""

    location: str
    length: int
    read: Callable[[int, int], Iterator[bytes]]  # from a start to a stop


def _contents(
    request: RepresentationRequest,
    instance: StoredInstance,
    data: DataSet,
    value: _BulkValue,
    form: PartForm,
    frame: int | None = None,
) -> Iterator[_PartContent]:
    """The parts' contents for a whole value, or for one frame of pixel data that is `stored_by_frame`."""
    path, (_, element, image, document) = url_path(instance), value
    location = path and bulk_path(path, value.path, element.tag)
    if image is None:
        element = document.element if document and not form.syntax else element
        yield _PartContent(location, element.length, partial(data.pieces, element))
        return
    pixels = FrameReader(data, image, request.limits.frame_bytes)
    if frame is None and not form.compressed:
        yield _PartContent(location, native_length(image), pixels.native_value)
    elif not value.stored_by_frame:
        yield _PartContent(location, pixels.stored_length(None), partial(pixels.stored, None))
    else:
        for index in range(image.frames) if frame is None else [frame]:
            where = location and f"{location}/frames/{index + 1}"
            if form.compressed:
                yield _PartContent(where, pixels.stored_length(index), partial(pixels.stored, index))
            else:
                yield _PartContent(where, image.frame_bytes, partial(pixels.decoded_frame, index))


def _whole_part(content: _PartContent, form: PartForm) -> RepresentationPart:
    return RepresentationPart(
        form.content_type, content.read(0, content.length), content.location, content.length
    )


def _values(
    request: RepresentationRequest, data: DataSet, only_pixels: bool
) -> Iterator[tuple[_BulkValue, PartForm | str]]:
    """Each bulk value of a data set, or only its main pixel data, with its form or why it has none."""
    for path, element, image in with_images(data):
        if (image and not path) if only_pixels else is_bulk(element):
            value = _BulkValue.of(data, path, element, image)
            yield value, value.form(request, alone=False)
            if only_pixels:
                return


def _parts(
    request: RepresentationRequest, instances: Sequence[StoredInstance], only_pixels: bool
) -> Iterator[RepresentationPart]:
    for instance in instances:
        with open_data_set(instance, request.limits) as data:
            for value, form in _values(request, data, only_pixels):
                if isinstance(form, PartForm):
                    for content in _contents(request, instance, data, value, form):
                        part = _whole_part(content, form)
                        yield part._replace(pieces=attributed_pieces(instance, part.pieces))


def _check_frames(request: RepresentationRequest, data: DataSet, value: _BulkValue, form: PartForm) -> None:
    """Raise now any error that finding a value's frames would raise after the status has been sent."""
    if (image := value.image) is None or not image.encapsulated:
        return
    pixels = FrameReader(data, image, request.limits.frame_bytes)
    if form.compressed:
        pixels.stored_length(image.frames - 1 if value.stored_by_frame else None)
    elif is_too_large(pixels.estimated_memory(), request.limits.decoding_bytes):
        raise Refusal(406, TOO_LARGE)


def all_bulk_data(request: RepresentationRequest, *, only_pixels: bool = False) -> Representation:
    """All the bulk data of the request's instances, or only their pixel data (PS3.18 10.4.3.3.5).

    The files are read twice: the status depends on them all, and a list of their values could be huge.
    """
    omissions, first_type = Omissions(request), ""

    def has_values(instance: StoredInstance) -> bool:
        nonlocal first_type
        sent_type = ""
        with open_data_set(instance, request.limits) as data:
            for value, form in _values(request, data, only_pixels):
                if isinstance(form, str):
                    omissions.add(form, "value")
                else:
                    _check_frames(request, data, value, form)
                    sent_type = sent_type or form.media_type
        first_type = first_type or sent_type
        return bool(sent_type)

    instances = omissions.select(has_values)
    if not instances:
        kind = "pixel" if only_pixels else "bulk"
        raise omissions.error if omissions else Refusal(404, f"there is no {kind} data here")
    return Representation(
        *multipart(first_type, _parts(request, instances, only_pixels)), instances, omissions.warning
    )


def _value_at(data: DataSet, steps: str) -> _BulkValue:
    """The value that a URL names by hexadecimal tags and decimal item numbers, in turn."""
    *path, tag = (int(step, 10 if index % 2 else 16) for index, step in enumerate(steps.split("/")))
    wanted = tuple(path)
    for found in with_images(data):
        if found[1].tag == tag and found[0] == wanted:
            return _BulkValue.of(data, *found)
    raise Refusal(404, _NO_VALUE)


def _opened_contents(
    request: RepresentationRequest, value: _BulkValue, form: PartForm, frame: int | None
) -> Iterator[_PartContent]:
    """The `_contents` of a value of the request's one instance, whose file is open while this is iterated."""
    instance = request.instances[0]
    with open_data_set(instance, request.limits) as data:
        yield from _contents(request, instance, data, value, form, frame)


def _one_value(request: RepresentationRequest, value: _BulkValue, frame: int | None = None) -> Representation:
    form = value.form(request, alone=True)
    several = isinstance(form, PartForm) and form.compressed and value.stored_by_frame and frame is None
    if several and isinstance(form, PartForm) and not form.multipart:
        form = value.form(request, alone=False)
    if isinstance(form, str):
        raise Refusal(406, form)
    if several:  # a Range is ignored, since there is no single run of bytes for it to count in
        parts = (_whole_part(content, form) for content in _opened_contents(request, value, form, None))
        return Representation(*multipart(form.media_type, parts), request.instances)

    [(location, length, _)] = _opened_contents(request, value, form, frame)
    # There are no validators, so no If-Range can match (RFC 9110 13.1.5).
    asked = None if b"if-range" in request.fields else byte_range(request.fields.get(b"range", []), length)
    start, stop = asked or (0, length)
    headers = [(b"content-range", b"bytes %d-%d/%d" % (start, stop - 1, length))] if asked else []
    pieces = (
        piece
        for content in _opened_contents(request, value, form, frame)
        for piece in content.read(start, stop)
    )
    part = RepresentationPart(form.content_type, pieces, location, stop - start, headers)
    if not form.multipart:
        return single_part(part, request.instances)
    return Representation(*multipart(form.media_type, [part]), request.instances, headers=headers)


def represent(request: RepresentationRequest) -> Representation:
    resource = request.resource
    depth = sum(map(bool, (resource.study, resource.series, resource.instance)))
    tail = resource.path.split("/", 2 * depth + 1)[-1].lower()
    if tail in ("bulk", "bulkdata") or (tail == "pixeldata" and not resource.instance):
        return all_bulk_data(request, only_pixels=tail == "pixeldata")
    found = _VALUE_PATH.match(tail)
    if not resource.instance or not (found or tail == "pixeldata"):
        raise Refusal(404, _NO_VALUE)
    with open_data_set(request.instances[0], request.limits) as data:
        if found:
            value = _value_at(data, found["steps"])
        elif image := main_image(data):
            value = _BulkValue((), image.pixels, image)
        else:
            raise Refusal(404, "there is no pixel data here")
    if not found or not found["frame"]:
        return _one_value(request, value)
    if not (value.image and value.stored_by_frame and 1 <= int(found["frame"]) <= value.image.frames):
        raise Refusal(404, _NO_VALUE)
    return _one_value(request, value, int(found["frame"]) - 1)
