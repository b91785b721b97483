"""Studies, series and instances, as DICOM or as their bulk data."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache, partial

from xcwado.backends.folder.answer import Answer, Part, Question, multipart, opened, path_of
from xcwado.backends.folder.bulk import all_bulk_data
from xcwado.backends.folder.forms import AS_STORED, Form, Omissions, held_back
from xcwado.backends.folder.snapshot import Subset
from xcwado.backends.folder.stored import Instance
from xcwado.config.settings import Limits
from xcwado.dicomweb.dataset.reader import DataSet
from xcwado.dicomweb.dataset.transcoding import obstacle, transcode
from xcwado.dicomweb.media import DICOM, MULTIPART, MediaType, quality
from xcwado.dicomweb.negotiation import Offer, acceptable, closeness
from xcwado.dicomweb.syntaxes import BULK_MEDIA_TYPES, EXPLICIT, NATIVE, compression_of
from xcwado.net.records import CHUNK_BYTES
from xcwado.refusal import Refusal

_Choice = tuple[int, Offer] | str

_OTHER_SYNTAX = f"the source has another transfer syntax, and converts only to {EXPLICIT}"
_OTHER_TYPE = f'the source gives this as {MULTIPART}; type="{DICOM}", or as bulk data'


def _stored(instance: Instance) -> Iterator[bytes]:
    with opened(instance) as file:
        yield from iter(partial(file.read, CHUNK_BYTES), b"")


def _transcoded(instance: Instance, limits: Limits) -> Iterator[bytes]:
    with opened(instance) as file:
        yield from transcode(DataSet(file, limits.dicom_depth), limits.frame_bytes)


def _part(instance: Instance, offer: Offer, limits: Limits) -> Part:
    content_type = Form(DICOM, offer.syntax, offer.multipart).content_type
    if offer.stored:
        return Part(content_type, _stored(instance), path_of(instance), instance.version.size)
    return Part(content_type, _transcoded(instance, limits), path_of(instance))


def _offers(question: Question, syntax: str) -> list[tuple[int, Offer]]:
    """What exists only in a lossy form is by default sent as it is (PS3.18 8.7.3)."""
    offers = []
    for several in (True, False) if question.resource.instance else (True,):
        offers.append(Offer(DICOM, several, syntax, syntax == EXPLICIT or compression_of(syntax).lossy))
        if syntax != EXPLICIT:
            offers.append(Offer(DICOM, several, EXPLICIT, stored=False))
    return acceptable(question.accept, offers)


def _choose(instance: Instance, offers: list[tuple[int, Offer]], limits: Limits) -> _Choice:
    """The first offer that can be made good, or else why there is none."""
    reason = ""
    for place, offer in offers:
        if offer.stored or instance.transfer_syntax in NATIVE:
            return place, offer
        if not reason:
            with opened(instance) as file:
                reason = obstacle(DataSet(file, limits.dicom_depth), limits.frame_bytes)
        if not reason:
            return place, offer
    return f"{reason or _OTHER_SYNTAX}; {AS_STORED}"


def _inner_type(media: MediaType) -> str:
    """Empty unless the range welcomes multipart."""
    return media.parameters.get("type", "*/*") if quality(media) and closeness(media.name, MULTIPART) else ""


def _names_bulk_data(media: MediaType) -> bool:
    return _inner_type(media) in BULK_MEDIA_TYPES or _inner_type(media) in ("image/*", "video/*")


def _as_dicom(
    question: Question, instances: Sequence[Instance], choose: Callable[[Instance], _Choice], warning: str
) -> Answer:
    def offer_for(instance: Instance) -> Offer:
        if isinstance(choice := choose(instance), str):
            raise Refusal(502, "a file of the source has changed")
        return choice[1]

    parts = (_part(instance, offer_for(instance), question.limits) for instance in instances)
    if not question.resource.instance or offer_for(instances[0]).multipart:
        return Answer(*multipart(DICOM, parts), instances, warning, self_describing=True)
    [part] = parts
    headers = [] if part.length is None else [(b"content-length", b"%d" % part.length)]
    return Answer(
        part.content_type, held_back(iter(part.pieces)), instances, "", headers, self_describing=True
    )


def answer(question: Question) -> Answer:
    accept, offers = question.accept, cache(partial(_offers, question))
    omissions, places = Omissions("instance"), {len(accept)}

    @lru_cache(maxsize=1)
    def choose(instance: Instance) -> _Choice:
        return _choose(instance, offers(instance.transfer_syntax), question.limits)

    def can_be_sent(instance: Instance) -> bool:
        if isinstance(choice := choose(instance), str):
            omissions.add(choice)
            return False
        places.add(choice[0])
        return True

    chosen = Subset(question.instances, can_be_sent)
    # Bulk data must be asked for by name, and ahead of any DICOM that can be had.
    if any(map(_names_bulk_data, accept[: min(places)])):
        try:
            return all_bulk_data(question)
        except Refusal as refusal:
            if not chosen or refusal.status not in (404, 406):
                raise
    if chosen:
        return _as_dicom(question, chosen, choose, omissions.warning)
    named = (_inner_type(media) or (media.name if question.resource.instance else "") for media in accept)
    raise omissions.refusal if any(closeness(name, DICOM) for name in named) else Refusal(406, _OTHER_TYPE)
