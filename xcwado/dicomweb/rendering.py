"""The query parameters (PS3.18 8.3.5.1) and the media type of a request for a rendered image."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from urllib.parse import unquote

from xcwado.dicom.display.settings import (
    JPEG,
    LINEAR,
    LINEAR_EXACT,
    PNG,
    SIGMOID,
    Layout,
    Window,
    function_named,
)
from xcwado.dicomweb.media import MULTIPART, MediaType, quality
from xcwado.refusal import Refusal

LARGEST_VIEWPORT = 8192
LARGEST_THUMBNAIL = 256

# What a thumbnail takes (PS3.18 10.4.1.1.4), its quality, and the parameters that route a request.
_OF_THUMBNAILS = frozenset(
    {"accept", "charset", "viewport", "quality", "retrieveurl", "homecommunityid", "retrievelocationuid"}
)

_DECIMAL = re.compile(r"[+-]?([0-9]{1,20}(\.[0-9]{0,20})?|\.[0-9]{1,20})([eE][+-]?[0-9]{1,2})?\Z")
_WHOLE = re.compile(r"[0-9]{1,9}\Z")


class Viewport(NamedTuple):
    """The `viewport` parameter: the largest size of the picture, and the region of the frame to show."""

    width: int
    height: int
    left: float = 0
    top: float = 0
    across: float | None = None  # negative to mirror; None reaches the edge
    down: float | None = None


class RenderOptions(NamedTuple):
    """The query parameters that affect a rendered image. Each field has its parameter's name."""

    window: Window | None = None
    viewport: Viewport | None = None
    quality: int = 90


class PictureFormat(NamedTuple):
    """The negotiated form of a rendered reply: JPEG or PNG, alone or in a multipart."""

    media_type: str
    multipart: bool


def parse_options(parameters: Mapping[str, Sequence[str]]) -> RenderOptions:
    """Read the rendering parameters, and ignore others. Raises a 400 Refusal for a bad value."""
    window, viewport, level = (_single(parameters, name) for name in RenderOptions._fields)
    return RenderOptions(
        None if window is None else _window(window),
        None if viewport is None else _viewport(viewport),
        RenderOptions().quality if level is None else _quality(level),
    )


def _single(parameters: Mapping[str, Sequence[str]], name: str) -> str | None:
    values = set(parameters.get(name, ()))
    if len(values) > 1:
        raise Refusal(400, f"the query gives two values for {name}")
    return values.pop() if values else None


def _window(text: str) -> Window:
    *numbers, function = text.split(",")
    if len(numbers) == 2 and all(map(_DECIMAL.match, numbers)):
        window = Window(float(numbers[0]), float(numbers[1]), function_named(function))
        if window.valid:
            return window
    raise Refusal(
        400,
        f"window must be CENTER,WIDTH,FUNCTION: {LINEAR} with a width of at least 1, "
        f"or {LINEAR_EXACT} or {SIGMOID} with a width above 0",
    )


def _viewport(text: str) -> Viewport:
    words = text.split(",")
    size, region = words[:2], words[2:]
    if len(size) < 2 or not all(_WHOLE.match(n) and 1 <= int(n) <= LARGEST_VIEWPORT for n in size):
        raise Refusal(400, f"viewport must begin with WIDTH,HEIGHT, each from 1 to {LARGEST_VIEWPORT}")
    if len(region) > 4 or not all(_DECIMAL.match(word) for word in region if word):
        raise Refusal(400, "the region of a viewport must be X,Y,WIDTH,HEIGHT, each a number or empty")
    left, top, across, down = (float(word) if word else None for word in [*region, "", "", "", ""][:4])
    if 0 in (across, down):
        raise Refusal(400, "the region of the viewport is empty")
    return Viewport(int(size[0]), int(size[1]), abs(left or 0), abs(top or 0), across, down)


def _thumbnail_viewport(text: str) -> Viewport:
    words = text.split(",")
    if len(words) != 2 or not all(_WHOLE.match(word) and int(word) for word in words):
        raise Refusal(400, "the viewport of a thumbnail must be WIDTH,HEIGHT, each above 0, with no region")
    return Viewport(min(int(words[0]), LARGEST_THUMBNAIL), min(int(words[1]), LARGEST_THUMBNAIL))


def thumbnail_query(query: bytes) -> bytes:
    """The raw query of a thumbnail, as it may go to an upstream. Raises a 400 Refusal for a bad viewport.

    The viewport is capped. A parameter that a thumbnail does not take is dropped, since an archive might
    enlarge the picture by it, or draw the patient's name. The others stay as they were written.
    """
    kept, viewports = [], []
    for pair in query.decode("latin-1").split("&"):
        raw_name, _, value = pair.partition("=")
        if (name := unquote(raw_name).lower()) == "viewport":
            viewports.append(unquote(value))
            width, height, *_ = _thumbnail_viewport(viewports[-1])
            kept.append(f"viewport={width},{height}")
        elif name in _OF_THUMBNAILS:
            kept.append(pair)
    _single({"viewport": viewports}, "viewport")
    return "&".join(kept).encode("latin-1")


def _quality(text: str) -> int:
    if not (_WHOLE.match(text) and 1 <= int(text) <= 100):
        raise Refusal(400, "quality must be from 1 to 100")
    return int(text)


def lay_out(columns: int, rows: int, viewport: Viewport | None) -> Layout:
    """The largest picture of the region's shape that fits. Raises a Refusal if the region has no pixel."""
    if viewport is None:
        return Layout((0, 0, columns, rows), (columns, rows))
    width, height, left, top, across, down = viewport
    right, bottom = min(columns, left + abs(across or columns)), min(rows, top + abs(down or rows))
    if right <= left or bottom <= top:
        raise Refusal(400, "the region of the viewport is outside the image")
    scale = min(width / (right - left), height / (bottom - top))
    size = max(1, round((right - left) * scale)), max(1, round((bottom - top) * scale))
    return Layout((left, top, right, bottom), size, (across or 0) < 0, (down or 0) < 0)


def choose_format(accept: Sequence[MediaType], several: bool) -> PictureFormat:
    """The best format for `accept`, which comes from `preferences`. Raises a 406 Refusal if none fits.

    `several` pictures are always sent as a multipart, even if only their own type was asked for.
    """
    framings = (True,) if several else (False, True)
    offers = [PictureFormat(name, framed) for framed in framings for name in (JPEG, PNG)]
    # The most specific range that covers a type gives it its quality (RFC 9110 12.5.1).
    closest = {offer: max((_closeness(m, offer, several) for m in accept), default=0) for offer in offers}
    for media in filter(quality, accept):
        for offer in offers:
            if _closeness(media, offer, several) == closest[offer] > 0:
                return offer
    raise Refusal(406, f"the source renders only {JPEG} and {PNG}, alone or in {MULTIPART}")


def _closeness(media: MediaType, offer: PictureFormat, any_framing: bool) -> int:
    """A rank that is greater for a more specific range, and 0 if the range does not cover the offer."""
    if media.name == "*/*":
        return 1
    framed = media.name in (MULTIPART, "multipart/*")
    if framed != offer.multipart and not any_framing:
        return 0
    name = media.parameters.get("type", "*/*") if framed else media.name
    return {"*/*": 2, "image/*": 3, offer.media_type: 4}.get(name, 0)
