"""Choosing among the forms in which something can be sent (RFC 9110 12.5.1, PS3.18 8.7.8)."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from xcwado.dicomweb.media import MULTIPART, MediaType, quality


class Offer(NamedTuple):
    media_type: str  # of the parts, if multipart
    multipart: bool
    syntax: str = ""  # empty where a transfer syntax means nothing
    by_default: bool = True  # it suits a range that names no transfer syntax
    stored: bool = True  # as opposed to converted


def closeness(pattern: str, name: str) -> int:
    """3 for the name itself, 2 for "image/*", 1 for "*/*", and 0 for a pattern that does not cover it."""
    return 3 if pattern == name else 2 if pattern == name.partition("/")[0] + "/*" else int(pattern == "*/*")


def _specificity(media: MediaType, offer: Offer) -> tuple[int, int, int] | None:
    """None if the range does not cover the offer."""
    outer = closeness(media.name, MULTIPART if offer.multipart else offer.media_type)
    inner = closeness(media.parameters.get("type", "*/*"), offer.media_type) if offer.multipart else 1
    syntax = media.parameters.get("transfer-syntax", "") if offer.syntax else ""
    suits = syntax in ("*", offer.syntax) if syntax else offer.by_default
    return (outer, inner, 0 if syntax == "*" else 2 if syntax else 1) if outer and inner and suits else None


def acceptable(accept: Sequence[MediaType], offers: Iterable[Offer]) -> list[tuple[int, Offer]]:
    """Best first, each with the place in `accept` of the range that admits it.

    The most specific range that covers an offer gives it its quality, so q=0 can carve an exception out of a
    wildcard. Under one range, offers keep their order, except that `transfer-syntax=*` prefers stored ones.
    """
    found = []
    for offer in offers:
        covering = [(fit, -n) for n, media in enumerate(accept) if (fit := _specificity(media, offer))]
        if not covering or not (best := quality(accept[-max(covering)[1]])):
            continue
        # A vaguer range that is liked as well may stand earlier, as the `accept` parameter does.
        place = min(-n for _, n in covering if quality(accept[-n]) == best)
        any_syntax = accept[place].parameters.get("transfer-syntax") == "*"
        found.append((place, any_syntax and not offer.stored, offer))
    return [(place, offer) for place, _, offer in sorted(found, key=lambda each: each[:2])]
