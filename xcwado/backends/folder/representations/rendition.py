"""What pictures, reports and documents have in common as parts of a rendered reply."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from xcwado.backends.folder.representations.base import (
    Representation,
    RepresentationPart,
    RepresentationRequest,
    multipart,
    pieces_of,
    single_part,
)
from xcwado.backends.folder.stored import StoredInstance
from xcwado.dicom.dataset.memory import MemoryClaim
from xcwado.dicom.dataset.reader import DataSet
from xcwado.dicomweb.rendering import RenderedFormat


class Rendition(NamedTuple):
    """How one instance is to be rendered, as decided from its header."""

    format: RenderedFormat
    # Makes the parts from the open instance. There is just one, unless the format is multipart.
    parts: Callable[[DataSet], Iterator[RepresentationPart | MemoryClaim]]
    lacking: str = ""  # what of the instance they leave out, in words for the caller
    location: str = ""  # of a lone part, if that is not what was asked for
    length: int | None = None  # of a lone part, if it is known
    parameters: str = ""  # what follows the media type in the Content-Type of a lone part


def rendered_reply(
    request: RepresentationRequest,
    first: Rendition,
    parts: Iterable[RepresentationPart | MemoryClaim],
    instances: Sequence[StoredInstance],
) -> Representation:
    """A reply of rendered parts, in the format of the first instance's Rendition."""
    media_type = first.format.media_type
    if first.format.multipart:
        return Representation(*multipart(media_type, parts), instances)
    location = first.location or request.resource.path
    part = RepresentationPart(media_type + first.parameters, pieces_of(parts), location, first.length)
    return single_part(part, instances)
