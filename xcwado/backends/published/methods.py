"""The ways to ask an archive for the pictures or the bulk data of one instance. No I/O.

Archives differ in what they serve. So each instance has a list of methods, best first, and the first that
works is used. Every request names one instance, or follows a link from that instance's own metadata.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from xcwado.backends.base import Retrieval
from xcwado.backends.survey.first_frame import FIRST_FRAME_ONLY
from xcwado.backends.survey.instances import SurveyedInstance
from xcwado.backends.survey.reader import accept_line
from xcwado.dicom.syntaxes import EXPLICIT, OCTET_STREAM
from xcwado.dicomweb.bulk import BULK_PART_TYPES, collection_of, inner_range, names_bulk_data
from xcwado.dicomweb.links import find_resource
from xcwado.dicomweb.media import MULTIPART, MediaType, Offer, acceptable, quality
from xcwado.dicomweb.uri import Resource
from xcwado.refusal import Refusal

_PICTURE_TYPES = ("image/jpeg", "image/png", "image/gif", "image/jp2", "image/jph", "image/jxl")
_DOCUMENT_TYPES = ("text/html", "application/pdf", "text/plain", "text/xml", "text/rtf")
_ENCAPSULATED_TYPES = ("application/pdf", "text/xml", "text/html", "text/plain", "text/rtf")
_MOST_CHOICES = 3  # of the caller's media ranges, each of which may cost a refused request
_MOST_RANGES = 64
_FRAMES_AT_ONCE = 32
_OCTETS = MediaType(MULTIPART, {"type": OCTET_STREAM})
_OTHER_VALUES = "Some values are left out, since the source has them only uncompressed"


class PartRequest(NamedTuple):
    """One request to the archive, and what its reply must consist of."""

    resource: Resource
    accept: bytes
    part_types: frozenset[str]
    locations: Sequence[str] = ()  # the Content-Location of each part; empty if any number of parts may come
    link: str = ""  # the archive's own URL, where the resource's path does not lead to the value


class RetrievalMethod(NamedTuple):
    """One way to ask for an instance. `requests` is given its links, which are empty unless `reads_links`."""

    requests: Callable[[SurveyedInstance, Sequence[str]], Iterator[PartRequest]]
    reads_links: bool = False
    shortfall: str = ""  # a warning about what it leaves out; with `reads_links`, only if there are any


class RenderingMethods:
    """The RetrievalMethods for a request for rendered instances. Making one may raise a 406."""

    def __init__(self, retrieval: Retrieval) -> None:
        self._study, accept = retrieval.target.resource.study, retrieval.accepted_types[:_MOST_RANGES]
        self._pictures, self._documents = _choices(accept, _PICTURE_TYPES), _choices(accept, _DOCUMENT_TYPES)
        ranked = acceptable(accept, _offers(_ENCAPSULATED_TYPES))  # only one of them is the document's own
        self._encapsulated = list(dict.fromkeys(offer.media_type for _, offer in ranked))[:_MOST_CHOICES]
        if not (self._pictures or self._documents):
            raise Refusal(406, f'the source gives this as {MULTIPART}; type="image/jpeg", or the like')

    def wants(self, instance: SurveyedInstance) -> bool:
        return True

    def methods(self, instance: SurveyedInstance) -> list[RetrievalMethod]:
        """Only an image is asked for a picture. That of anything else could show what it refers to."""
        if not instance.traits.is_image:
            traits = instance.traits
            names = self._documents if traits.is_report else self._encapsulated if traits.is_document else []
            return [RetrievalMethod(partial(self._whole, name)) for name in names]
        shortfall = "" if instance.frames == 1 else FIRST_FRAME_ONLY
        by_frame = self._pictures if instance.frames > 1 else []
        return [
            *(RetrievalMethod(partial(self._each_frame, name)) for name in by_frame),
            *(RetrievalMethod(partial(self._whole, name), shortfall=shortfall) for name in self._pictures),
        ]

    def _whole(self, name: str, instance: SurveyedInstance, _links: Sequence[str]) -> Iterator[PartRequest]:
        yield _rendering(instance.resource(self._study).below("rendered"), name)

    def _each_frame(
        self, name: str, instance: SurveyedInstance, _links: Sequence[str]
    ) -> Iterator[PartRequest]:
        own = instance.resource(self._study)
        for number in range(1, instance.frames + 1):
            yield _rendering(own.below("rendered", f"frames/{number}/rendered"), name)


def _rendering(resource: Resource, name: str) -> PartRequest:
    """It names a single bare type, since some archives refuse a list, a wildcard or a multipart."""
    family = _PICTURE_TYPES if name in _PICTURE_TYPES else _DOCUMENT_TYPES
    return PartRequest(resource, name.encode(), frozenset(family), [resource.path])


def _offers(names: Sequence[str]) -> list[Offer]:
    """The reply is a multipart even if only the type of its parts was asked for."""
    return [Offer(name, framed) for name in names for framed in (True, False)]


def _choices(accept: Sequence[MediaType], names: Sequence[str]) -> list[str]:
    """For each of the best media ranges, the first of `names` that it admits."""
    by_range: dict[int, str] = {}
    for place, offer in acceptable(accept, _offers(names)):
        by_range.setdefault(place, offer.media_type)
    return list(dict.fromkeys(by_range.values()))[:_MOST_CHOICES]


class BulkDataMethods:
    """The RetrievalMethods for a request for all bulk data, or all pixel data. Making one may raise a 406."""

    def __init__(self, retrieval: Retrieval) -> None:
        resource, accept = retrieval.target.resource, retrieval.accepted_types[:_MOST_RANGES]
        self._study, self._tail = resource.study, collection_of(resource)
        ranges = [
            MediaType(MULTIPART, media.parameters | ({} if names_bulk_data(media) else _OCTETS.parameters))
            for media in accept
            if names_bulk_data(media) or (self._tail and inner_range(media) == "*/*")
        ]
        ranges = [media for media in ranges if accept_line([media])]
        if not ranges:
            raise Refusal(406, f"the source gives this as {_OCTETS}, or compressed")
        self._accept = accept_line([*ranges, *(media for media in accept if not quality(media))])
        self._frame_accepts = [accept_line([_unranked(media)]) for media in ranges[:_MOST_CHOICES]]
        self._takes_values = bool(acceptable(accept, [Offer(OCTET_STREAM, True, EXPLICIT)]))

    def wants(self, instance: SurveyedInstance) -> bool:
        """Whether the instance may have anything to add to the reply."""
        return instance.traits.is_image if self._tail == "pixeldata" else instance.traits.may_have_bulk_data

    def methods(self, instance: SurveyedInstance) -> list[RetrievalMethod]:
        reads_links = self._tail != "pixeldata"
        shortfall = _OTHER_VALUES if reads_links and not self._takes_values else ""
        accepts = self._frame_accepts if instance.traits.is_image else self._frame_accepts[:1]
        if instance.traits.is_image and not instance.frames:
            accepts = []
        by_value = (partial(self._each_value, accept) for accept in accepts)
        return [
            RetrievalMethod(self._whole),
            *(RetrievalMethod(requests, reads_links, shortfall) for requests in by_value),
        ]

    def _whole(self, instance: SurveyedInstance, _links: Sequence[str]) -> Iterator[PartRequest]:
        own = instance.resource(self._study)
        resource = own.below("bulkdata", self._tail) if self._tail else own
        yield PartRequest(resource, self._accept, BULK_PART_TYPES)

    def _each_value(
        self, frame_accept: bytes, instance: SurveyedInstance, links: Sequence[str]
    ) -> Iterator[PartRequest]:
        """Pixel data is asked for by frame, since at its link Orthanc labels compressed data as plain."""
        own = instance.resource(self._study)
        frames = range(1, instance.frames + 1) if instance.traits.is_image else range(0)
        for start in range(0, len(frames), _FRAMES_AT_ONCE):
            numbers = frames[start : start + _FRAMES_AT_ONCE]
            resource = own.below("frames", f"frames/{','.join(map(str, numbers))}")
            locations = [f"{own.path}/frames/{number}" for number in numbers]
            yield PartRequest(resource, frame_accept, BULK_PART_TYPES, locations)
        if self._takes_values:
            yield from (_value_request(own, link) for link in links)


def _unranked(media: MediaType) -> MediaType:
    return media._replace(parameters={key: value for key, value in media.parameters.items() if key != "q"})


def is_value_of(own: Resource, link: str) -> bool:
    """Whether an archive's link can be to one value of the instance `own`, for all that its path shows."""
    path, _, query = link.partition("?")
    _, named = find_resource(path)
    if named is None:
        return bool(link)
    is_one_value = named.kind == "bulkdata" and bool(query or not collection_of(named))
    return is_one_value and not names_another(named, own)


def _value_request(own: Resource, link: str) -> PartRequest:
    """Raises a Refusal if the link leads to anything but one value of the instance `own`."""
    if not is_value_of(own, link):
        raise Refusal(502, "the source's metadata has a bulk data link that is not that instance's own")
    path, _, query = link.partition("?")
    _, named = find_resource(path)
    accept = accept_line([_OCTETS])
    if named is not None and named.instance and not query:
        return PartRequest(named, accept, BULK_PART_TYPES, [named.path])
    unnamed = own.below("bulkdata", "bulkdata/linked")
    return PartRequest(unnamed, accept, BULK_PART_TYPES, [own.path], link)


def names_another(named: Resource, own: Resource) -> bool:
    """Whether a resource lies in another study, series or instance than the instance `own`."""
    return any(uid not in ("", wanted) for uid, wanted in zip(named[2:], own[2:], strict=True))
