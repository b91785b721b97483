"""The rendered resource: each instance as pictures, as a report's text, or as the document that it holds.

This module loads without numpy and Pillow. `pictures` and `thumbnails`, which need them, are imported only
when they are there.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING

from xcwado.backends.folder.representations.base import (
    Omissions,
    Representation,
    RepresentationPart,
    RepresentationRequest,
    attributed_pieces,
    open_data_set,
)
from xcwado.backends.folder.representations.frames import frame_numbers
from xcwado.backends.folder.representations.rendition import Rendition, rendered_reply
from xcwado.backends.folder.stored import StoredInstance, url_path
from xcwado.dicom.dataset.memory import TOO_LARGE, MemoryClaim, is_too_large
from xcwado.dicom.dataset.reader import DataSet
from xcwado.dicom.display.settings import PICTURE_TYPES
from xcwado.dicom.pixels.decoding import installed
from xcwado.dicom.pixels.image import main_image
from xcwado.dicom.report.content import cover_page, report_from
from xcwado.dicom.report.model import ReadableReport
from xcwado.dicom.report.reading import ReportAttributes, is_report, memory_to_read, read_attributes
from xcwado.dicom.report.writing import HTML, REPORT_TYPES, write_report
from xcwado.dicom.syntaxes import OCTET_STREAM
from xcwado.dicomweb.documents import DOCUMENT_TYPES, EncapsulatedDocument, document_in
from xcwado.dicomweb.rendering import (
    RenderedFormat,
    best_format,
    parse_options,
    parse_thumbnail_options,
    unmet_parameters,
)
from xcwado.refusal import Refusal

if TYPE_CHECKING:
    from xcwado.backends.folder.representations.pictures import FrameRenderer

_EVERY_TYPE = (*PICTURE_TYPES, *REPORT_TYPES, *DOCUMENT_TYPES, OCTET_STREAM)
_AS_REPORT = f"a report only as {', '.join(REPORT_TYPES)}"
_IN_UTF_8 = "; charset=utf-8"


def represent(request: RepresentationRequest) -> Representation:
    *_, level, listed, _ = request.resource.path.split("/")
    numbers = frame_numbers(listed) if level == "frames" else []
    is_thumbnail = request.resource.kind == "thumbnail"
    notes = unmet_parameters(request.parameters)
    reply = _thumbnail(request, numbers) if is_thumbnail else _InstanceRenderer(request, numbers).reply()
    return reply._replace(notes=[*notes, *reply.notes])


def _check_installed() -> None:
    if not (installed("numpy") and installed("PIL")):
        raise Refusal(406, "the source cannot render until xcwado[images] is installed there")


def _thumbnail(request: RepresentationRequest, numbers: Sequence[int]) -> Representation:
    options = parse_thumbnail_options(request.parameters)
    _check_installed()
    from xcwado.backends.folder.representations.thumbnails import thumbnail

    return thumbnail(request, numbers or [1], options)


class _InstanceRenderer:
    """The maker of one rendered reply, in which each instance has the best type that the caller accepts.

    The files are read twice: the status depends on them all, and a list of their renditions could be huge.
    """

    def __init__(self, request: RepresentationRequest, numbers: Sequence[int]) -> None:
        self._request, self._numbers = request, numbers
        self._options = parse_options(request.parameters)
        self._format = cache(partial(best_format, request.accept, several=not request.resource.instance))

    def reply(self) -> Representation:
        request = self._request
        if self._format(_EVERY_TYPE) is None:
            pictures = ", ".join(PICTURE_TYPES)
            raise Refusal(406, f"the source renders an image only as {pictures}, and {_AS_REPORT}")
        omissions, lacking = Omissions(request), Counter[str]()
        first: Rendition | None = None

        def can_be_rendered(instance: StoredInstance) -> bool:
            nonlocal first
            with open_data_set(instance, request.limits) as data:
                rendition = self._rendition(instance, data)
            first = first or rendition
            lacking[rendition.lacking] += 1
            return True

        instances = omissions.select(can_be_rendered)
        if first is None:
            raise omissions.error
        partly = [f"{n} instance{'s' * (n != 1)} shown in part: {why}" for why, n in lacking.items() if why]
        reply = rendered_reply(request, first, self._parts(instances, first), instances)
        return reply._replace(warning=". ".join(filter(None, [omissions.warning, *partly])))

    def _parts(
        self, instances: Sequence[StoredInstance], first: Rendition
    ) -> Iterator[RepresentationPart | MemoryClaim]:
        for position, instance in enumerate(instances):
            with open_data_set(instance, self._request.limits) as data:
                yield from (self._rendition(instance, data) if position else first).parts(data)

    @cached_property
    def _frames(self) -> "FrameRenderer":
        _check_installed()
        from xcwado.backends.folder.representations.pictures import FrameRenderer

        return FrameRenderer(self._request, self._numbers, self._options)

    def _rendition(self, instance: StoredInstance, data: DataSet) -> Rendition:
        """Raises a Refusal if the instance has no acceptable one."""
        if (image := main_image(data)) is not None:
            return self._frames.rendition(instance, data, image)
        if self._numbers:
            raise Refusal(406, "it holds no image")
        if (document := document_in(data)) is not None:
            return self._of_document(instance, data, document)
        if not is_report(data):
            raise Refusal(406, "it holds no image, report or document")
        if (chosen := self._format(REPORT_TYPES)) is None:
            raise Refusal(406, f"the source renders {_AS_REPORT}")
        return self._as_text(instance, data, chosen, report_from)

    def _of_document(
        self, instance: StoredInstance, data: DataSet, document: EncapsulatedDocument
    ) -> Rendition:
        """A document is its own rendering (PS3.18 8.7.4). One that is not converted to HTML gets a cover."""
        name, length, path = document.media_type, document.element.length, url_path(instance)
        reason = f"the source gives its document only as {name}"

        def parts(_: DataSet) -> Iterator[RepresentationPart]:
            pieces = _document_pieces(self._request, instance, document)
            yield RepresentationPart(name, pieces, path and f"{path}/rendered", length)

        if chosen := self._format((name,)):
            return Rendition(chosen, parts, length=length)
        if name not in DOCUMENT_TYPES or (chosen := self._format((HTML,))) is None:
            raise Refusal(406, reason)
        cover = self._as_text(instance, data, chosen, partial(cover_page, media_type=name))
        return cover._replace(lacking=f"the page is only a cover, since {reason}")

    def _as_text(
        self,
        instance: StoredInstance,
        data: DataSet,
        chosen: RenderedFormat,
        compose: Callable[[ReportAttributes], ReadableReport],
    ) -> Rendition:
        memory, path = memory_to_read(data), url_path(instance)
        if is_too_large(memory, self._request.limits.decoding_bytes):
            raise Refusal(406, TOO_LARGE)

        def pieces(data: DataSet) -> Iterator[bytes]:
            yield from write_report(compose((yield from read_attributes(data, memory))), chosen.media_type)
            yield MemoryClaim(0)

        def parts(data: DataSet) -> Iterator[RepresentationPart]:
            content = attributed_pieces(instance, pieces(data))
            yield RepresentationPart(chosen.media_type + _IN_UTF_8, content, path and f"{path}/rendered")

        return Rendition(chosen, parts, parameters=_IN_UTF_8)


def _document_pieces(
    request: RepresentationRequest, instance: StoredInstance, document: EncapsulatedDocument
) -> Iterator[bytes]:
    with open_data_set(instance, request.limits) as data:
        yield from data.pieces(document.element)
