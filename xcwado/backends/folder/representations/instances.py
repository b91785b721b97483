"""The study, series and instance resources: DICOM files, as stored or transcoded, or else their bulk data."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial

from xcwado.backends.folder.representations.base import (
    InstanceRefusal,
    Omissions,
    Representation,
    RepresentationPart,
    RepresentationRequest,
    multipart,
    open_data_set,
    single_part,
)
from xcwado.backends.folder.representations.bulkdata import all_bulk_data
from xcwado.backends.folder.representations.forms import AS_STORED, PartForm
from xcwado.backends.folder.stored import StoredInstance, stored_pieces, url_path
from xcwado.dicom.pixels.image import main_image, shows_compressed_pixels
from xcwado.dicom.syntaxes import EXPLICIT, LOSSY_OR_NOT, NATIVE, compression_of
from xcwado.dicom.transcoding import check_native, transcode, why_cannot_transcode
from xcwado.dicomweb.bulk import inner_range, names_bulk_data
from xcwado.dicomweb.media import DICOM, MULTIPART, Offer, acceptable, closeness
from xcwado.refusal import Refusal

# An offer with the rank in Accept of the range that it meets, or else why an instance cannot be sent.
_Choice = tuple[int, Offer] | str

_OTHER_SYNTAX = f"the source has another transfer syntax, and converts only to {EXPLICIT}"
_OTHER_TYPE = f'the source gives this as {MULTIPART}; type="{DICOM}", or as bulk data'


def _stored_if_native(request: RepresentationRequest, instance: StoredInstance) -> Iterator[bytes]:
    """The stored bytes. Raises an InstanceRefusal if the first piece shows that the pixels are compressed."""
    pieces = stored_pieces(instance)
    try:
        yield _checked_start(request, instance, next(pieces, b""))
        yield from pieces
    finally:
        pieces.close()


def _must_be_native(request: RepresentationRequest, rank: int, offer: Offer) -> bool:
    """Whether the caller relies on uncompressed pixels. One that accepts any transfer syntax does not."""
    return offer.syntax == EXPLICIT and request.accept[rank].parameters.get("transfer-syntax") != "*"


def _checked_start(request: RepresentationRequest, instance: StoredInstance, start: bytes) -> bytes:
    if shows_compressed_pixels(start):
        with open_data_set(instance, request.limits) as data:
            check_native(data)
    return start


def _is_mislabelled(request: RepresentationRequest, instance: StoredInstance) -> bool:
    """Whether an instance has compressed pixels although its transfer syntax is a native one."""
    try:
        next(_stored_if_native(request, instance))
    except InstanceRefusal:
        return True
    return False


def _transcoded(request: RepresentationRequest, instance: StoredInstance) -> Iterator[bytes]:
    with open_data_set(instance, request.limits) as data:
        yield from transcode(data, request.limits.frame_bytes, examined=_must_verify(request))


def _must_verify(request: RepresentationRequest) -> bool:
    """Whether even a native instance is read through before its form is chosen."""
    return request.verify_first or bool(request.resource.instance)


@lru_cache(maxsize=64)
def _content_type(syntax: str) -> str:
    return PartForm(DICOM, syntax, multipart=True).content_type


def _part(
    request: RepresentationRequest, instance: StoredInstance, rank: int, offer: Offer
) -> RepresentationPart:
    content_type, location = _content_type(offer.syntax), url_path(instance)
    if not offer.stored:
        return RepresentationPart(content_type, _transcoded(request, instance), location)
    if _must_be_native(request, rank, offer):
        return RepresentationPart(
            content_type, _stored_if_native(request, instance), location, instance.length
        )
    return RepresentationPart(content_type, stored_pieces(instance), location, instance.length)


def _offers(request: RepresentationRequest, syntax: str, lossless: bool = False) -> list[tuple[int, Offer]]:
    """The acceptable ways to send an instance that is stored in `syntax`, best first, with their ranks.

    What exists only in a lossy form is by default sent as it is (PS3.18 8.7.3). If the data is `lossless`
    although its syntax allows loss, it is sent so only if it cannot be decoded.
    """
    offers = []
    for several in (True, False) if request.resource.instance else (True,):
        stored = [Offer(DICOM, several, syntax, syntax == EXPLICIT or compression_of(syntax).lossy)]
        converted = [] if syntax == EXPLICIT else [Offer(DICOM, several, EXPLICIT, stored=False)]
        offers += converted + stored if lossless else stored + converted
    return acceptable(request.accept, offers)


def _is_lossless(request: RepresentationRequest, instance: StoredInstance) -> bool:
    """For an instance whose syntax is LOSSY_OR_NOT. One that cannot be read can still be sent as it is."""
    with suppress(InstanceRefusal), open_data_set(instance, request.limits) as data:
        return (image := main_image(data)) is not None and not image.lossy
    return False


def _choose(
    request: RepresentationRequest, instance: StoredInstance, offers: list[tuple[int, Offer]]
) -> _Choice:
    """The first offer that this instance can meet, or else why there is none. Raises InstanceRefusal."""
    limits, verify, reason, damage = request.limits, _must_verify(request), "", None
    for rank, offered in offers:
        must_check = verify and offered.stored and _must_be_native(request, rank, offered)
        offer = (
            offered._replace(stored=False) if must_check and _is_mislabelled(request, instance) else offered
        )
        if offer.stored or (instance.transfer_syntax in NATIVE and not verify):
            return rank, offer
        if reason or damage:
            continue
        try:
            with open_data_set(instance, limits) as data:
                if not (reason := why_cannot_transcode(data, limits.frame_bytes, limits.decoding_bytes)):
                    return rank, offer
        except InstanceRefusal as refusal:
            damage = refusal
    if damage is not None:
        raise damage
    return f"{reason or _OTHER_SYNTAX}; {AS_STORED}"


def _as_dicom(
    request: RepresentationRequest,
    instances: Sequence[StoredInstance],
    choose: Callable[[StoredInstance], _Choice],
    warning: str,
) -> Representation:
    def chosen_for(instance: StoredInstance) -> tuple[int, Offer]:
        if isinstance(choice := choose(instance), str):
            raise InstanceRefusal(instance, Refusal(406, choice))
        return choice

    parts = (_part(request, instance, *chosen_for(instance)) for instance in instances)
    if not request.resource.instance or chosen_for(instances[0])[1].multipart:
        return Representation(*multipart(DICOM, parts), instances, warning, self_describing=True)
    [part] = parts
    return single_part(part, instances, self_describing=True)


def represent(request: RepresentationRequest) -> Representation:
    accept, offers = request.accept, cache(partial(_offers, request))
    omissions, ranks, verify = Omissions(request), {len(accept)}, _must_verify(request)

    def depends_on_loss(syntax: str) -> bool:
        return syntax in LOSSY_OR_NOT and offers(syntax)[:1] != offers(syntax, lossless=True)[:1]

    @lru_cache(maxsize=1)
    def choose_by_reading(instance: StoredInstance) -> _Choice:
        lossless = depends_on_loss(instance.transfer_syntax) and _is_lossless(request, instance)
        return _choose(request, instance, offers(instance.transfer_syntax, lossless=lossless))

    def choose(instance: StoredInstance) -> _Choice:
        offered = offers(instance.transfer_syntax)
        if offered and offered[0][1].stored and not verify and not depends_on_loss(instance.transfer_syntax):
            return offered[0]
        return choose_by_reading(instance)

    def can_be_sent(instance: StoredInstance) -> bool:
        if isinstance(choice := choose(instance), str):
            omissions.add(choice)
            return False
        ranks.add(choice[0])
        return True

    chosen = omissions.select(can_be_sent)
    # Bulk data must be asked for by name, and ahead of any DICOM that can be had.
    if any(map(names_bulk_data, accept[: min(ranks)])):
        try:
            return all_bulk_data(request)
        except Refusal as refusal:
            if not chosen or refusal.status not in (404, 406):
                raise
    if chosen:
        return _as_dicom(request, chosen, choose, omissions.warning)
    named = (inner_range(media) or (media.name if request.resource.instance else "") for media in accept)
    raise omissions.error if any(closeness(name, DICOM) for name in named) else Refusal(406, _OTHER_TYPE)
