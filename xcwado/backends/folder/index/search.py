"""Searching the index: one page of matches, within one read transaction. Blocking.

Studies come newest first, series by Series Number and instances by Instance Number. UIDs settle ties.
A search's own order comes before all of these.
"""

import heapq
import json
import re
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from itertools import groupby, islice
from operator import attrgetter
from typing import NamedTuple

from xcwado.backends.folder.index.schema import IN_ORDER, has_undescribed, served_files
from xcwado.backends.folder.index.summary import StudySummary, dataset_of, summarise
from xcwado.backends.folder.index.unplaced import unplaced_files
from xcwado.backends.folder.stored import is_plain_uid
from xcwado.dicom.attributes import TAGS, VRS
from xcwado.dicom.matching import (
    NUMBER_VRS,
    TEMPORAL_VRS,
    MatchingKey,
    matcher,
    normalise_name,
    possible_days,
)
from xcwado.dicom.tags import (
    INSTANCE_NUMBER,
    PATIENT_ID,
    SOP_CLASS,
    SOP_INSTANCE,
    STUDY,
    STUDY_DATE,
    STUDY_TIME,
    UTC_OFFSET,
)
from xcwado.dicomweb.search.query import ResultSelector, choose_reading
from xcwado.dicomweb.search.results import Result, text_of
from xcwado.dicomweb.uri import Resource
from xcwado.manifests.model import Listing

MOST_COUNTED = 5000  # matches beyond the page

# Bad files of which there is no good copy.
_LACKING = """
    SELECT study, series, uid FROM files f INDEXED BY files_skipped WHERE problem > 0 AND study != ''
    AND NOT EXISTS (SELECT 1 FROM files WHERE (study, series, uid, problem) = (f.study, f.series, f.uid, 0))
"""

_NEWEST_FIRST = [f"-{STUDY_DATE:08X}", f"-{STUDY_TIME:08X}"]
_ZONE = f"{UTC_OFFSET:08X}"
_LITERAL = re.compile(r"[A-Za-z0-9.-]{1,64}")  # the same in JSON and in a LIKE pattern
_MOST_VALUES = 32  # SQLite limits the depth of an expression
_COLUMNS = {
    STUDY: "study",
    SOP_INSTANCE: "uid",
    SOP_CLASS: "sop_class",
    TAGS["availabletransfersyntaxuid"]: "transfer_syntax",
}


class _WhereClause:
    """An SQL condition that passes over most rows which cannot match a search, and never one that can.

    Only `dicom.matching` decides what matches; this spares it from parsing every row's JSON. Text from a
    query only ever becomes one of `values`, never part of `text`.
    """

    def __init__(self) -> None:
        self.text = "1"
        self.values: list[str] = []

    def add(self, condition: str, *values: str) -> None:
        self.text += f" AND ({condition})"
        self.values += values

    def narrow(self, keys: Iterable[MatchingKey], column: str, is_ascii: str = "0") -> None:
        """Add a condition for each key.

        `column` holds the JSON of the keys' level. `is_ascii` is SQL that is true of the rows in which LIKE
        is enough to ignore case.
        """
        for key in keys:
            tag, vr = key.path[0], VRS[key.path[-1]]
            if tag in _COLUMNS:
                self.add(f"{_COLUMNS[tag]} IN (SELECT value FROM json_each(?))", json.dumps(key.values))
            elif tag == INSTANCE_NUMBER:  # the column is empty for one that is oddly written
                numbers = "SELECT CAST(value AS REAL) FROM json_each(?)"
                self.add(f"number IS NULL OR number IN ({numbers})", json.dumps(key.values))
            elif tag == STUDY_DATE:
                first, last = possible_days(key)
                self.add("moment BETWEEN ? AND ?", first or "0", f"{last}~")
            elif vr in TEMPORAL_VRS | NUMBER_VRS or len(key.values) > _MOST_VALUES:
                self.add(f"instr({column}, ?)", f'"{key.path[-1]:08X}"')
            elif vr == "PN":
                tests = " OR ".join([f"{column} LIKE ?"] * len(key.values))
                self.add(
                    f"NOT {is_ascii} OR {tests}", *(f"%{_literal(normalise_name(v))}%" for v in key.values)
                )
            else:
                self.add(" OR ".join([f"instr({column}, ?)"] * len(key.values)), *map(_literal, key.values))


def _literal(value: str) -> str:
    """The longest run of a key's value that the JSON of any match must contain as it is."""
    return max(map(str, _LITERAL.findall(value)), key=len, default="")


class _InstanceRow(NamedTuple):
    uid: str
    sop_class: str
    transfer_syntax: str
    number: int | None
    attributes: str | None

    def dataset(self) -> Result:
        numbers = [] if self.number is None else [self.number]
        stored: Result = (
            json.loads(self.attributes) if self.attributes else dataset_of(InstanceNumber=numbers)
        )
        return stored | dataset_of(
            SOPInstanceUID=[self.uid],
            SOPClassUID=[self.sop_class],
            AvailableTransferSyntaxUID=[self.transfer_syntax],
        )


class IndexMatch(NamedTuple):
    """A study, series or instance that matches a search. Its JSON is parsed only if it is sent."""

    study: str
    attributes: str  # the study's, as JSON
    series: Result | None = None
    instance: _InstanceRow | None = None

    def dataset(self) -> Result:
        """All its attributes, with those of the levels above it, as DICOM JSON."""
        dataset: Result = json.loads(self.attributes) | (self.series or {})
        steps = {"studies": self.study}
        if self.series:
            steps["series"] = text_of(self.series, "0020000E")
        if self.instance:
            steps["instances"] = self.instance.uid
            dataset |= self.instance.dataset()
        if all(map(is_plain_uid, steps.values())):
            dataset |= dataset_of(RetrieveURL=["".join(f"/{level}/{uid}" for level, uid in steps.items())])
        return dataset


class IndexPage(NamedTuple):
    """One page of the matches of a search, and the reasons why some may be missing."""

    matches: list[IndexMatch]
    further: int = 0  # matches after this page, counted up to MOST_COUNTED
    undescribed: bool = False  # some files' attributes are not in the index yet
    lacking: bool = False  # an instance that might have matched has no good file


class IndexSearch(NamedTuple):
    """A search to run against an index: its keys, what is published, and the page that is wanted."""

    resource: Resource
    selector: ResultSelector
    published: Mapping[str, Listing] | None  # by study; reading it may block, so only `page` does
    offset: int
    limit: int
    check: Callable[[], None]  # called often, and may raise

    def page(self, database: sqlite3.Connection) -> IndexPage:
        """Run the search. Blocking."""
        if spaced := self.selector.spaced:
            other = self._replace(selector=spaced)
            if choose_reading(*(any(True for _ in each._matches(database)) for each in (self, other))):
                return other.page(database)
        matches, further = self._sorted_page(database) or self._unsorted_page(database)
        lacking = any(self._in_scope(*uids) for uids in database.execute(_LACKING))
        return IndexPage(matches, further, has_undescribed(database), lacking or self._has_unplaced(database))

    def _unsorted_page(self, database: sqlite3.Connection) -> tuple[list[IndexMatch], int]:
        found = islice(self._matches(database), self.offset, None)
        return list(islice(found, self.limit)), sum(1 for _ in islice(found, MOST_COUNTED))

    def _sorted_page(self, database: sqlite3.Connection) -> tuple[list[IndexMatch], int] | None:
        """The page in the search's own order, or None if the index has that order already.

        SQLite sorts the keys of all matches in a temporary database, so memory does not grow with their
        number. A second pass then picks out the matches of the page.
        """
        selector, sort_key = self.selector, self.selector.sort_key
        if sort_key is None or (list(map(str, selector.order)) == _NEWEST_FIRST and selector.zone is None):
            return None
        with closing(sqlite3.connect("")) as scratch:
            scratch.execute("CREATE TABLE matches (number INTEGER PRIMARY KEY, key BLOB)")
            keys = enumerate(map(sort_key, self._datasets(database)))
            total = scratch.executemany("INSERT INTO matches VALUES (?, ?)", keys).rowcount
            query = "SELECT number FROM matches ORDER BY key, number LIMIT ? OFFSET ?"
            numbers = [number for [number] in scratch.execute(query, (self.limit, self.offset))]
        wanted, again = set(numbers), islice(self._matches(database), max(numbers, default=-1) + 1)
        found = {number: match for number, match in enumerate(again) if number in wanted}
        further = max(total - self.offset - len(numbers), 0)
        return [found[number] for number in numbers], min(further, MOST_COUNTED)

    def _datasets(self, database: sqlite3.Connection) -> Iterator[Result]:
        """The attributes of each match. A study's are parsed once for all of its matches."""
        for attributes, matches in groupby(self._matches(database), attrgetter("attributes")):
            study = json.loads(attributes)
            for match in matches:
                yield study | (match.series or {}) | (match.instance.dataset() if match.instance else {})

    def _has_unplaced(self, database: sqlite3.Connection) -> bool:
        """Whether a file that names no study might have matched."""
        is_patient = [
            matcher(key for key in selector.keys["study"] if key.path == (PATIENT_ID,))
            for selector in filter(None, (self.selector, self.selector.spaced))
        ]
        uids = {
            uid
            for series, uid, patient in unplaced_files(database, self.resource.study)
            if (not series or self.resource.series in ("", series))
            and (not patient or any(test(dataset_of(PatientID=[patient])) for test in is_patient))
        }
        if self.published is None or not uids or "" in uids:
            return bool(uids)
        return any(uids & listed for listing in self.published.values() for listed in listing.values())

    def _in_scope(self, study: str, series: str, uid: str) -> bool:
        """Whether a bad file might have matched. It may have been cut before it named its series."""
        if self.resource.study not in ("", study) or (series and self.resource.series not in ("", series)):
            return False
        if self.published is None:
            return True
        listing = self.published.get(study, {})
        return uid in listing.get(series, ()) if series else bool(listing)

    def _matches(self, database: sqlite3.Connection) -> Iterator[IndexMatch]:
        keys, tests, level = self.selector.keys, self.selector.tests, self.selector.levels[-1]
        instances = _WhereClause()
        instances.narrow(keys["instance"], "attributes")
        for _, study, attributes, members in self._studies(database, instances):
            self.check()
            if keys["study"] and not tests["study"](json.loads(attributes)):
                continue
            if level == "study":
                yield IndexMatch(study, attributes)
                continue
            zone = {_ZONE: json.loads(attributes).get(_ZONE)} if f'"{_ZONE}"' in attributes else {}
            for series in json.loads(members):
                uid = text_of(series, "0020000E")
                if self.resource.series not in ("", uid) or not tests["series"](zone | series):
                    continue
                if level == "series":
                    yield IndexMatch(study, attributes, series)
                else:
                    rows = self._instances(database, study, uid, instances, zone)
                    yield from (IndexMatch(study, attributes, series, row) for row in rows)

    def _studies(self, database: sqlite3.Connection, instances: _WhereClause) -> Iterator[StudySummary]:
        """The studies that may match, newest first: stored summaries, and any that must be computed."""
        keys, published, where = self.selector.keys, self.published, _WhereClause()
        where.narrow((key for key in keys["study"] if key.path == (STUDY,)), "")
        if self.resource.study:
            where.add("study = ?", self.resource.study)
        elif instances.values:
            where.add(f"study IN (SELECT study FROM files WHERE {instances.text})", *instances.values)
        # A stored summary may tell of files that are not published.
        table = "stale" if published is None else "(SELECT study FROM stale UNION SELECT study FROM studies)"
        query = f"SELECT study FROM {table} WHERE {where.text}"
        computed = []
        for [study] in database.execute(query, where.values).fetchall():
            self.check()
            only = None if published is None else published.get(study, {})
            if (only is None or only) and (summary := summarise(database, study, only)):
                computed.append(summary)
        computed.sort(reverse=True)
        if published is not None:
            return iter(computed)
        where.narrow((key for key in keys["study"] if key.path != (STUDY,)), "attributes", "ascii")
        where.narrow(keys["series"], "series", "ascii")
        members = "series" if self.selector.levels[1:] else "''"
        stored = database.execute(
            f"SELECT moment, study, attributes, {members} FROM studies"
            f" WHERE {where.text} AND study NOT IN stale ORDER BY moment DESC, study DESC",
            where.values,
        )
        return heapq.merge(computed, map(StudySummary._make, stored), reverse=True)

    def _instances(
        self, database: sqlite3.Connection, study: str, series: str, where: _WhereClause, zone: Result
    ) -> Iterator[_InstanceRow]:
        only = None if self.published is None else self.published.get(study, {}).get(series, ())
        test = self.selector.tests["instance"] if self.selector.keys["instance"] else None
        files = served_files("sop_class, transfer_syntax, attributes", "study = ? AND series = ?")
        rows = database.execute(
            "SELECT uid, sop_class, transfer_syntax, number, attributes"
            f" FROM {files} WHERE {where.text} ORDER BY {IN_ORDER}",
            (study, series, *where.values),
        )
        for row in map(_InstanceRow._make, rows):
            if (only is None or row.uid in only) and (test is None or test(zone | row.dataset())):
                yield row
