"""Bulk data URLs: one value, with Range, or all the bulk or pixel data of a study, series or instance."""

import re
from collections.abc import Iterator

from xcwado.backends.folder.answer import Part, Representation, RepresentationRequest, data_set, multipart
from xcwado.backends.folder.bulk import Span, Value, all_bulk_data, spans, whole_part
from xcwado.backends.folder.forms import Form, held_back
from xcwado.dicom.dataset.reader import DataSet
from xcwado.dicom.pixels.image import main_image, with_images
from xcwado.dicomweb.media import byte_range
from xcwado.refusal import Refusal

_VALUE_PATH = re.compile(
    r"bulk(?:data)?/(?P<steps>(?:[0-9a-f]{8}/[0-9]{1,10}/)*[0-9a-f]{8})(?:/frames/(?P<frame>[0-9]{1,12}))?\Z"
)
_NO_VALUE = "the source has no value at this bulk data URL"


def _value_at(data: DataSet, steps: str) -> Value:
    *path, tag = (int(step, 10 if index % 2 else 16) for index, step in enumerate(steps.split("/")))
    wanted = tuple(path)
    for found in with_images(data):
        if found[1].tag == tag and found[0] == wanted:
            return Value.of(data, *found)
    raise Refusal(404, _NO_VALUE)


def _spans(question: RepresentationRequest, value: Value, form: Form, frame: int | None) -> Iterator[Span]:
    instance = question.instances[0]
    with data_set(instance, question.limits) as data:
        yield from spans(question, instance, data, value, form, frame)


def _one_value(question: RepresentationRequest, value: Value, frame: int | None = None) -> Representation:
    form = value.form(question, alone=True)
    several = isinstance(form, Form) and form.compressed and value.stored_by_frame and frame is None
    if several and isinstance(form, Form) and not form.multipart:
        form = value.form(question, alone=False)
    if isinstance(form, str):
        raise Refusal(406, form)
    if several:  # no one series of bytes for a Range to count in
        parts = (whole_part(span, form) for span in _spans(question, value, form, None))
        return Representation(*multipart(form.media_type, parts), question.instances)

    [(location, length, _)] = _spans(question, value, form, frame)
    # There are no validators, so no If-Range can match (RFC 9110 13.1.5).
    asked = None if b"if-range" in question.fields else byte_range(question.fields.get(b"range", []), length)
    start, stop = asked or (0, length)
    headers = [(b"content-range", b"bytes %d-%d/%d" % (start, stop - 1, length))] if asked else []
    pieces = (piece for span in _spans(question, value, form, frame) for piece in span.read(start, stop))
    if form.multipart:
        part = Part(form.content_type, pieces, location, stop - start, headers)
        return Representation(*multipart(form.media_type, [part]), question.instances, headers=headers)
    headers.append((b"content-length", b"%d" % (stop - start)))
    return Representation(form.content_type, held_back(pieces), question.instances, headers=headers)


def answer(question: RepresentationRequest) -> Representation:
    resource = question.resource
    depth = sum(map(bool, (resource.study, resource.series, resource.instance)))
    tail = resource.path.split("/", 2 * depth + 1)[-1].lower()
    if tail in ("bulk", "bulkdata") or (tail == "pixeldata" and not resource.instance):
        return all_bulk_data(question, only_pixels=tail == "pixeldata")
    found = _VALUE_PATH.match(tail)
    if not resource.instance or not (found or tail == "pixeldata"):
        raise Refusal(404, _NO_VALUE)
    with data_set(question.instances[0], question.limits) as data:
        if found:
            value = _value_at(data, found["steps"])
        elif image := main_image(data):
            value = Value((), image.pixels, image)
        else:
            raise Refusal(404, "there is no pixel data here")
    if not found or not found["frame"]:
        return _one_value(question, value)
    if not (value.image and value.stored_by_frame and 1 <= int(found["frame"]) <= value.image.frames):
        raise Refusal(404, _NO_VALUE)
    return _one_value(question, value, int(found["frame"]) - 1)
