"""Rendered resources and thumbnails: reads the request. Unlike what it calls, it needs no extra."""

from xcwado.backends.folder.answer import Answer, Question
from xcwado.backends.folder.frames import frame_numbers
from xcwado.dicomweb.dataset.decoding import installed
from xcwado.dicomweb.rendering import choose_format, parse_options
from xcwado.refusal import Refusal


def answer(question: Question) -> Answer:
    resource = question.resource
    options = parse_options(question.parameters)
    *_, level, listed, _ = resource.path.split("/")
    numbers = frame_numbers(listed) if level == "frames" else []
    thumbnail = resource.kind == "thumbnail"
    chosen = choose_format(question.accept, not thumbnail and (not resource.instance or len(numbers) > 1))
    if not (installed("numpy") and installed("PIL")):
        raise Refusal(406, "the source cannot render until xcwado[images] is installed there")
    from xcwado.backends.folder.gallery import Gallery

    gallery = Gallery(question.limits, numbers, options, chosen)
    return gallery.thumbnail(question.instances) if thumbnail else gallery.rendered(question.instances)
