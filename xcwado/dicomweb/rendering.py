"""The query parameters (PS3.18 8.3.5.1) and the media type of a request for a rendered resource."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from urllib.parse import unquote

from xcwado.dicom.display.settings import (
    GIF,
    LINEAR,
    LINEAR_EXACT,
    PICTURE_TYPES,
    SIGMOID,
    Layout,
    Window,
    function_named,
)
from xcwado.dicomweb.media import MULTIPART, MediaType, closeness, quality
from xcwado.refusal import Refusal

LARGEST_VIEWPORT = 8192
LARGEST_THUMBNAIL = 256

# Parameters by which an archive might draw a name on a thumbnail, or enlarge it. Most are WADO-URI's.
_NOT_FOR_THUMBNAILS = frozenset(
    {"annotation", "window", "windowcenter", "windowwidth", "region", "rows", "columns", "width", "height"}
)
_ICC_PROFILES = ("no", "yes", "srgb", "adobergb", "rommrgb", "displayp3")
_UTF_8 = frozenset({"utf-8", "utf8", "iso_ir 192", "*"})
_USUAL_THUMBNAIL = "128,128"

_KEYWORD = re.compile(r"[A-Za-z][A-Za-z0-9_-]*\Z")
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


class RenderedFormat(NamedTuple):
    """The negotiated form of a rendering: its media type, alone or in a multipart."""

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


def parse_thumbnail_options(parameters: Mapping[str, Sequence[str]]) -> RenderOptions:
    """As `parse_options`. A thumbnail is small, shows the whole frame, and takes no window."""
    viewport = _single(parameters, "viewport")
    options = parse_options({"quality": parameters.get("quality", ())})
    return options._replace(viewport=_thumbnail_viewport(_USUAL_THUMBNAIL if viewport is None else viewport))


def unmet_parameters(parameters: Mapping[str, Sequence[str]]) -> list[str]:
    """The text of a Warning for each parameter that has no effect. Raises a 400 Refusal for a bad value."""
    texts = []
    if annotations := _list(parameters, "annotation"):
        if not all(map(_KEYWORD.match, annotations)):
            raise Refusal(400, "annotation must be a list of keywords, such as patient,technique")
        texts.append(f"The following annotation values are not supported: {','.join(annotations)}")
    if _wants_profile(parameters):
        texts.append(
            "The iccprofile parameter is not supported. No ICC profile has been applied or embedded."
        )
    charsets = {name.partition(";")[0].strip('" ').lower() for name in _list(parameters, "charset")}
    if "" in charsets:
        raise Refusal(400, "charset must be a list of character sets, such as utf-8")
    if charsets and charsets.isdisjoint(_UTF_8):
        texts.append("The character sets that were asked for are not supported. Reports are in UTF-8.")
    return texts


def check_profile(parameters: Mapping[str, Sequence[str]], media_type: str) -> None:
    """Raise a 400 Refusal if an ICC profile is asked for in a type of picture that cannot hold one."""
    if media_type == GIF and _wants_profile(parameters):
        raise Refusal(400, f"iccprofile must be no for {GIF}")


def _wants_profile(parameters: Mapping[str, Sequence[str]]) -> bool:
    profiles = {name.lower() for name in _list(parameters, "iccprofile")}
    if not profiles.issubset(_ICC_PROFILES):
        raise Refusal(400, f"iccprofile must be one of {', '.join(_ICC_PROFILES)}")
    return bool(profiles - {"no"})


def _list(parameters: Mapping[str, Sequence[str]], name: str) -> list[str]:
    """The distinct members of a parameter that is a list, and may be repeated."""
    return list(dict.fromkeys(word.strip() for text in parameters.get(name, ()) for word in text.split(",")))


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

    The viewport is capped, and parameters that could show more than a thumbnail may are dropped. The others
    stay as they were written.
    """
    kept, viewports = [], []
    for pair in query.decode("latin-1").split("&"):
        raw_name, _, value = pair.partition("=")
        if (name := unquote(raw_name).lower()) == "viewport":
            viewports.append(unquote(value))
            width, height, *_ = _thumbnail_viewport(viewports[-1])
            kept.append(f"viewport={width},{height}")
        elif name not in _NOT_FOR_THUMBNAILS:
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


def best_format(accept: Sequence[MediaType], names: Sequence[str], several: bool) -> RenderedFormat | None:
    """The best of some media types for `accept`, which comes from `preferences`; None if none fits.

    `several` renderings are always sent as a multipart, even if only their own type was asked for.
    """
    framings = (True,) if several else (False, True)
    return _best(accept, [RenderedFormat(name, framed) for framed in framings for name in names], several)


def choose_format(accept: Sequence[MediaType], several: bool) -> RenderedFormat:
    """The `best_format` for still pictures. Raises a 406 Refusal if none fits."""
    if chosen := best_format(accept, PICTURE_TYPES, several):
        return chosen
    raise Refusal(
        406, f"the source renders an image only as {', '.join(PICTURE_TYPES)}, alone or in {MULTIPART}"
    )


def format_for_frames(accept: Sequence[MediaType]) -> RenderedFormat | None:
    """The best format that holds several frames: a multipart, or an animated GIF. None if none fits."""
    favourite = best_format(accept, PICTURE_TYPES, several=True)
    names = dict.fromkeys([favourite.media_type, *PICTURE_TYPES] if favourite else [])
    return _best(accept, [*(RenderedFormat(name, True) for name in names), RenderedFormat(GIF, False)], False)


def _best(
    accept: Sequence[MediaType], offers: list[RenderedFormat], any_framing: bool
) -> RenderedFormat | None:
    # The most specific range that covers a type gives it its quality (RFC 9110 12.5.1).
    closest = {offer: max((_closeness(m, offer, any_framing) for m in accept), default=0) for offer in offers}
    for media in filter(quality, accept):
        for offer in offers:
            if _closeness(media, offer, any_framing) == closest[offer] > 0:
                return offer
    return None


def _closeness(media: MediaType, offer: RenderedFormat, any_framing: bool) -> int:
    """A rank that is greater for a more specific range, and 0 if the range does not cover the offer."""
    if media.name == "*/*":
        return 1
    framed = media.name in (MULTIPART, "multipart/*")
    if framed != offer.multipart and not any_framing:
        return 0
    name = media.parameters.get("type", "*/*") if framed else media.name
    fit = closeness(name, offer.media_type)
    return fit and fit + 1
