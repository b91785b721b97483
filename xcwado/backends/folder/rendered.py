"""Rendered resources and thumbnails: reads the request. Unlike what it calls, it needs no extra."""

from xcwado.backends.folder.answer import Representation, RepresentationRequest
from xcwado.backends.folder.documents import rendered_documents
from xcwado.backends.folder.frames import frame_numbers
from xcwado.dicom.pixels.decoding import installed
from xcwado.dicomweb.rendering import RenderOptions, Viewport, choose_format, parse_options
from xcwado.refusal import Refusal

_THUMBNAIL = Viewport(128, 128)


def answer(question: RepresentationRequest) -> Representation:
    resource = question.resource
    options = parse_options(question.parameters)
    *_, level, listed, _ = resource.path.split("/")
    numbers = frame_numbers(listed) if level == "frames" else []
    if resource.kind == "thumbnail":
        return _pictures(question, numbers[:1], options._replace(viewport=options.viewport or _THUMBNAIL))
    try:
        return _pictures(question, numbers, options)
    except Refusal as refusal:
        if refusal.status == 406 and not numbers and (documents := rendered_documents(question)):
            return documents
        raise


def _pictures(question: RepresentationRequest, numbers: list[int], options: RenderOptions) -> Representation:
    resource, thumbnail = question.resource, question.resource.kind == "thumbnail"
    chosen = choose_format(question.accept, not thumbnail and (not resource.instance or len(numbers) > 1))
    if not (installed("numpy") and installed("PIL")):
        raise Refusal(406, "the source cannot render until xcwado[images] is installed there")
    from xcwado.backends.folder.gallery import FrameRenderer

    gallery = FrameRenderer(question, numbers, options, chosen)
    return gallery.thumbnail() if thumbnail else gallery.rendered()
