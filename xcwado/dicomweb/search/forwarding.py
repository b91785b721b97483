"""What to ask a source for a search, and what is left to check in its results.

An archive may pass over a key without saying so, or read it in its own way. Orthanc 1.10 ignores keys in
sequences, matches Timezone Offset From UTC as text, matches a date and a time each by itself, and does not
decode a query. So an archive gets a query that is wide enough, and its results are checked.
"""

import re
from collections.abc import Iterable

from xcwado.dicom.attributes import LEVELS, VRS, attribute_at
from xcwado.dicom.matching import (
    TEMPORAL_VRS,
    TIME_OF_DATE,
    MatchingKey,
    is_combined,
    is_universal,
    matcher,
    possible_days,
    zone_of,
)
from xcwado.dicom.tags import (
    ACCESSION_ISSUER,
    ISSUER,
    ISSUER_QUALIFIERS,
    SERIES,
    SOP_INSTANCE,
    STUDY,
    UTC_OFFSET,
)
from xcwado.dicomweb.search.names import list_names
from xcwado.dicomweb.search.order import SortKey
from xcwado.dicomweb.search.query import SearchQuery, parse_search
from xcwado.dicomweb.search.results import Result
from xcwado.dicomweb.uri import Resource
from xcwado.refusal import Refusal

ISSUERS = (ISSUER, ISSUER_QUALIFIERS, ACCESSION_ISSUER)

_UIDS = dict(zip(LEVELS, (STUDY, SERIES, SOP_INSTANCE), strict=True))
_TEXT_VRS = ("LO", "LT", "PN", "SH", "ST", "UT")
_WILDCARD_VRS = ("CS", *_TEXT_VRS)
_ESCAPE = re.compile(rb"[%+]")
_NOT_ASCII = re.compile(r"[^\0-\x7f]+")
_NEEDS_ESCAPE = re.compile(r"[^A-Za-z0-9*?._-]")
_FEWEST_BESIDE_STAR = 3  # letters and digits; with fewer, much of an archive would match
_PARTNERS = TIME_OF_DATE | {time: date for date, time in TIME_OF_DATE.items()}
# The two ends of the world, and enough between them that no whole day is stepped over.
_SOME_ZONES = [{f"{UTC_OFFSET:08X}": {"Value": [zone]}} for zone in ("-1200", "+0000", "+1400")]


def folder_query(search: SearchQuery) -> bytes:
    """The query for a folder among several sources. It matches and sorts by itself."""
    pairs = [each.pair for each in search.parameters]
    if search.zone is not None:
        hours, minutes = divmod(abs(search.zone), 60)
        pairs.append(b"%08X=%b%02d%02d" % (UTC_OFFSET, b"-" if search.zone < 0 else b"%2B", hours, minutes))
    return b"&".join([*pairs, *_including(search, search.order), *_ordering(search.order)])


def _including(search: SearchQuery, keys: Iterable[MatchingKey | SortKey]) -> list[bytes]:
    """An includefield for the attributes of these keys, and for the other half of each date or time."""
    if search.all_fields:
        return []
    both = {tag for key in keys for tag in (key.path[0], _PARTNERS.get(key.path[0], key.path[0]))}
    return [b"includefield=" + b",".join(b"%08X" % tag for tag in sorted(both))] if both else []


def _ordering(order: Iterable[SortKey]) -> list[bytes]:
    text = ",".join(map(str, order))
    return [f"orderby={text}".encode()] if text else []


class ArchiveQuery:
    """A search as it is put to an archive, with the checks that the archive's results must pass.

    The matches are the results of all the `spellings` that pass `test`. If those have no results at all, the
    results of `wildcard_spelling` count, if they also pass `wildcard_test`. Making one raises a 400 Refusal
    for a malformed value of a key that is checked.
    """

    def __init__(self, search: SearchQuery) -> None:
        levels = LEVELS[: LEVELS.index(search.level) + 1]
        narrowing = [key for key in search.keys if not is_universal(key)]
        known = [key for key in narrowing if (found := attribute_at(key.path)) and found.level in levels]
        self.dates = _dates_to_check(known, search.zone)
        # The keys that an archive may ignore. If a result lacks their attributes, an instance must be read.
        self.doubted = [key for key in narrowing if key.path[0] in ISSUERS or (key.path[1:] and key in known)]
        self.test = matcher(dict.fromkeys([*self.dates, *self.doubted]))
        self._date_test = matcher(self.dates)
        self._zone = search.zone
        asked = {key.path[0] for key in (*search.keys, *search.fields)}
        self.issuers = [tag for tag in ISSUERS if tag in asked]  # to be returned
        # The attributes to take from an instance that is read.
        self.lookup_tags = {*(key.path[0] for key in self.doubted), *self.issuers}
        self.sorts_in_zone = search.zone is not None and any(
            VRS[key.path[-1]] in TEMPORAL_VRS for key in search.order
        )
        if self.dates or self.sorts_in_zone:
            self.lookup_tags.add(UTC_OFFSET)
        self.warnings = _warnings(search, [key for key in narrowing if key not in (*known, *self.doubted)])

        pairs = [each for each in search.parameters if each.path not in {key.path for key in self.dates}]
        more = [*_day_ranges(self.dates), *_including(search, (*self.dates, *search.order))]
        query = b"&".join([*(each.pair for each in pairs), *more])
        self.spellings = list(dict.fromkeys(query.replace(b"+", plus) for plus in (b"%2B", b"%20")))

        escaped = {each.path for each in pairs if _ESCAPE.search(each.pair)}
        patterns = {key: pattern for key in known if key.path in escaped and (pattern := _unescaped(key))}
        replaced = {key.path for key in patterns}
        widened = [each.pair.replace(b"+", b"%2B") for each in pairs if each.path not in replaced]
        widened += [f"{key.name}={pattern}".encode() for key, pattern in patterns.items()]
        self.wildcard_spelling = b"&".join([*widened, *more]) if patterns else None
        self.wildcard_test = matcher(key for key in patterns if key not in self.doubted)
        # The keys that even wildcards may not find, unless the archive decodes escapes.
        self.need_decoding = [
            key.name
            for key in known
            if key.path in escaped
            and VRS[key.path[-1]] in _TEXT_VRS
            and not (key in patterns and all(map(str.isascii, key.values)))
        ]
        # An archive that can sort gives the right matches first. The UID keeps its own pages stable.
        named = [key for key in search.order if key.name]
        by_uid = [SortKey((_UIDS[search.level],))] if named else []
        self.ordering = b"".join(_ordering({key.path: key for key in (*named, *by_uid)}.values()))

    def depends_on_zone(self, result: Result) -> bool:
        """Whether a result names no time zone, and might match in one zone and not in another."""
        if self._zone is None or not self.dates or zone_of(result) is not None:
            return False
        if any(VRS[key.path[-1]] != "DA" for key in self.dates):
            return True
        return len({self._date_test(result | zone) for zone in _SOME_ZONES}) > 1


def needs_checking(resource: Resource, query: bytes) -> bool:
    """Whether a search has a key in a sequence, a time zone, a combined range or an order."""
    try:
        search = parse_search(resource, query)
        checks = ArchiveQuery(search)
    except Refusal:  # it may be in a dialect that the archive knows
        return False
    return bool(any(key.path[1:] for key in checks.doubted) or checks.dates or search.order)


def _unescaped(key: MatchingKey) -> str:
    """A pattern that needs no escape in a URL and matches at least what a key does, or "" if none will do."""
    vr = VRS[key.path[-1]]
    values = [value.rstrip("^ ") if vr == "PN" else value for value in key.values]
    # Orthanc's "?" matches no character outside ASCII.
    pattern, *others = {_NEEDS_ESCAPE.sub("?", _NOT_ASCII.sub("*", value)) for value in values}
    fewest = 1 if all(map(str.isascii, values)) else _FEWEST_BESIDE_STAR
    return pattern if vr in _WILDCARD_VRS and not others and sum(map(str.isalnum, pattern)) >= fewest else ""


def _dates_to_check(keys: list[MatchingKey], zone: int | None) -> list[MatchingKey]:
    """The dates and times that are not left to the archive (PS3.18 8.3.4.1.1)."""
    temporal = {key.path: key for key in keys if VRS[key.path[-1]] in TEMPORAL_VRS}
    if zone is not None:
        return list(temporal.values())
    pairs = ((temporal.get((date,)), temporal.get((time,))) for date, time in TIME_OF_DATE.items())
    return [key for date, time in pairs if date and time and is_combined(date, time) for key in (date, time)]


def _day_ranges(dates: list[MatchingKey]) -> list[bytes]:
    """Keys for the whole days in which these may match."""
    days = ((key.name, possible_days(key)) for key in dates if VRS[key.path[-1]] != "TM")
    return [f"{name}={first}-{last}".encode() for name, (first, last) in days if first or last]


def _warnings(search: SearchQuery, unchecked: list[MatchingKey]) -> list[str]:
    """About the keys that only the archive can judge."""
    warnings = []
    if names := [*search.unknown_keys, *(key.name for key in unchecked)]:
        warnings.append(f"A source may have ignored {list_names(names)}")
    names = [name for name in search.unknown_keys if name.endswith(("Date", "Time"))]
    names += [key.name for key in unchecked if VRS.get(key.path[-1], "DT") in TEMPORAL_VRS]
    if names and search.zone is not None:
        warnings.append(f"The time zone has not been applied to {list_names(names)}")
    return warnings
