"""Telling a request for all the bulk data of a study, series or instance from one for DICOM. No I/O."""

from collections.abc import Sequence

from xcwado.dicom.syntaxes import BULK_MEDIA_TYPES
from xcwado.dicomweb.documents import DOCUMENT_TYPES
from xcwado.dicomweb.media import DICOM, MULTIPART, MediaType, closeness, quality
from xcwado.dicomweb.uri import Resource

BULK_PART_TYPES = BULK_MEDIA_TYPES | DOCUMENT_TYPES

_BULK_RANGES = BULK_PART_TYPES | {"image/*", "video/*"}


def inner_range(media: MediaType) -> str:
    """What a media range accepts as the parts of a multipart, or "" if it accepts no multipart."""
    return media.parameters.get("type", "*/*") if quality(media) and closeness(media.name, MULTIPART) else ""


def names_bulk_data(media: MediaType) -> bool:
    """Whether a media range asks for bulk data. It must do so by name: "*/*" means DICOM."""
    return inner_range(media) in _BULK_RANGES


def admits_dicom(media: MediaType) -> bool:
    return bool(quality(media) and closeness(inner_range(media) or media.name, DICOM))


def prefers_bulk_data(accept: Sequence[MediaType]) -> bool:
    """Whether `accept`, which comes from `preferences`, names bulk data ahead of any DICOM."""
    first = next((media for media in accept if names_bulk_data(media) or admits_dicom(media)), None)
    return first is not None and names_bulk_data(first)


def collection_of(resource: Resource) -> str:
    """The name "bulkdata" or "pixeldata" if the resource is all such data, and "" if it is anything else."""
    depth = sum(map(bool, resource[2:]))
    tail = resource.path.split("/", 2 * depth + 1)[-1].lower() if resource.kind == "bulkdata" else ""
    if tail == "pixeldata" and not resource.instance:
        return tail
    return "bulkdata" if tail in ("bulk", "bulkdata") else ""


def is_collection(resource: Resource) -> bool:
    """Whether the resource is all the pictures of a study or series, or all the bulk data at any level."""
    return not resource.instance if resource.kind == "rendered" else bool(collection_of(resource))
