"""The `limits` section. The end of a limit's name tells its unit."""

from collections.abc import Callable
from functools import partial
from typing import Any

from xcwado.config import keys, values
from xcwado.config.entries import Entry
from xcwado.config.errors import Invalid
from xcwado.config.settings import GIB, KIB, MIB, Limits

_DAY = 24 * 60 * 60
_MANY = 1_000_000

# Where the range for its unit would let a limit stop the gateway from working.
_RANGES = {
    "url_bytes": (256, MIB),
    "header_bytes": (KIB, 16 * MIB),
    "boundary_bytes": (70, 64 * KIB),  # RFC 2046 allows a boundary of 70
    "part_header_bytes": (256, 16 * MIB),
    "dicom_depth": (1, 256),
    "upstream_queue": (0, _MANY),
    "patient_seconds": (0, 600),
    "fold_seconds": (0, 300),
    "hops": (1, 100),
    "redirects": (0, 100),
    "spool_bytes": (256 * KIB, 1024 * GIB),
    "staging_bytes": (KIB, 1024 * GIB),
    "decoding_bytes": (MIB, 1024 * GIB),
    "xml_depth": (8, 256),  # an imaging request is seven elements deep
    "soap_parallel": (1, 1024),
    "reply_attempts": (1, 100),
    "record_bytes": (4000, MIB),
}


def _size_text(size: float) -> str:
    for unit, name in ((GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")):
        if size % unit == 0:
            return f"{size // unit} {name}"
    return f"{size} bytes"


def _parse(name: str, text: str) -> float:
    show: Callable[[float], str]
    low: float
    if name.endswith("_seconds"):
        value, low, high, show = values.seconds(text), 0.001, _DAY, "{} s".format
    elif name.endswith("_bytes"):
        value, low, high, show = values.size(text), KIB, GIB, _size_text
    else:
        value, low, high, show = values.count(text), 1, _MANY, str
    low, high = _RANGES.get(name, (low, high))
    if not low <= value <= high:
        raise Invalid(f"must be from {show(low)} to {show(high)}")
    return value


def read_limits(entry: Entry) -> Limits:
    overrides: dict[str, Any] = {}
    for name, limit in entry.section(keys.LIMITS).items():
        if (value := limit.value(partial(_parse, name))) is not None:
            overrides[name] = value
    return Limits(**overrides)
