"""A search applied to candidates: which attributes it needs, which match, and what is returned. No I/O."""

from collections.abc import Collection, Sequence

from xcwado.dicom import tags
from xcwado.dicom.attributes import ATTRIBUTES, LEVELS, VRS
from xcwado.dicom.matching import TEMPORAL_VRS, TIME_OF_DATE, MatchingKey, Test, is_universal, matcher
from xcwado.dicomweb.search.query import ResultSelector, SearchQuery
from xcwado.dicomweb.search.results import Result, text_of
from xcwado.dicomweb.uri import Resource
from xcwado.refusal import Refusal
from xcwado.xds.wia.candidates import AVAILABILITY, Candidate, Headers, hex_tag
from xcwado.xds.wia.mapping import DESIGNATOR, DESIGNATORS, MODALITIES, REGIONS
from xcwado.xds.wia.times import days_around

_PATIENT = (tags.PATIENT_ID, tags.ISSUER, tags.ISSUER_QUALIFIERS)  # matched by the registry
_RETURNED_IF_KNOWN = (tags.UTC_OFFSET, AVAILABILITY)  # and not worth a header unless they are asked for
_DATE = hex_tag(tags.STUDY_DATE)
_MOMENT = frozenset({_DATE, hex_tag(tags.STUDY_TIME)})
_OTHER_HALF = TIME_OF_DATE | {time: date for date, time in TIME_OF_DATE.items()}


def _local(key: MatchingKey) -> MatchingKey:
    """A coding scheme may be given by its OID. An image's own code may be in either form."""
    if key.path[-1] != DESIGNATOR:
        return key
    return key._replace(values=(*key.values, *(DESIGNATORS[v] for v in key.values if v in DESIGNATORS)))


def _by_level(needed: Collection[int]) -> dict[str, frozenset[str]]:
    return {
        level: frozenset(hex_tag(tag) for tag in needed if ATTRIBUTES[tag].level == level) for level in LEVELS
    }


class ResultBuilder:
    """The maker of QIDO-RS results from candidates, for one search. Its methods belong in a thread.

    For each level, `to_match` has the tags that decide which candidates match and in what order, and
    `to_show` those that are returned. The constructor raises a 400 Refusal for a key that cannot be matched.
    """

    def __init__(self, search: SearchQuery, resource: Resource) -> None:
        keys = [_local(key._replace(values=()) if key.path[0] in _PATIENT else key) for key in search.keys]
        regions = [key for key in (*keys, *search.fields) if key.path[0] == REGIONS]
        if any(len(key.path) != 2 and not is_universal(key) for key in regions):
            raise Refusal(400, "the anatomic regions are a sequence: give a value for an attribute in it")
        self._in_regions, self._shows_regions = matcher(regions), bool(regions) or search.all_fields
        search = search._replace(
            keys=tuple(key for key in keys if key not in regions),
            fields=tuple(key for key in search.fields if key not in regions),
        )
        self.selection = selection = ResultSelector(search, resource)
        self._zone = search.zone
        self._paths = {key.path for keys in selection.keys.values() for key in keys}
        paths = self._paths | {key.path for key in search.order}
        self.to_match = _by_level({tag for path in paths for tag in self._inputs(path)})
        shown = selection.result({hex_tag(tag): {} for tag in ATTRIBUTES})
        unasked = set(_RETURNED_IF_KNOWN) - {key.path[0] for key in search.fields}
        self.to_show = _by_level([tag for tag in ATTRIBUTES if hex_tag(tag) in shown and tag not in unasked])
        self._early_tests: dict[tuple[str, frozenset[str]], Test] = {}
        self._described: dict[Candidate, Result] = {}
        self._headers_seen = 0

    def _inputs(self, path: tuple[int, ...]) -> set[int]:
        """The top-level tags that a key depends on. To change zones takes a date, its time and a zone."""
        inputs, other = {path[0]}, _OTHER_HALF.get(path[0])
        moves = self._zone is not None and VRS[path[-1]] in TEMPORAL_VRS
        if other and (moves or (other,) in self._paths):
            inputs.add(other)
        return inputs | {tags.UTC_OFFSET} if moves else inputs

    def may_match(self, candidate: Candidate, level: str, lacking: frozenset[str], headers: Headers) -> bool:
        """Whether it passes all the keys that need none of the `lacking` tags."""
        if (level, lacking) not in self._early_tests:
            keys = self.selection.keys[level]
            decided = [key for key in keys if lacking.isdisjoint(map(hex_tag, self._inputs(key.path)))]
            self._early_tests[level, lacking] = matcher(decided)
        return self._first_passing(candidate, self._early_tests[level, lacking], headers) is not None

    def matches(self, candidate: Candidate, level: str, headers: Headers) -> bool:
        return self._first_passing(candidate, self.selection.tests[level], headers) is not None

    def may_have_missed(self, study: Candidate, headers: Headers) -> bool:
        """Whether a study that has a value for every key, and fails, might match by a header that is unread.

        That may add a modality, or give a local time where the entry's, in UTC, had to stand in.
        """
        lacking, dataset = self.to_match["study"].difference(study.known), self.dataset(study, headers)
        if hex_tag(MODALITIES) in lacking:
            return True
        has_a_header = hex_tag(AVAILABILITY) in dataset
        if has_a_header or self._zone is not None or lacking.isdisjoint(_MOMENT):
            return False
        test = matcher([key for key in self.selection.keys["study"] if key.path == (tags.STUDY_DATE,)])
        return any(
            test({_DATE: {"vr": "DA", "Value": [day]}}) for day in days_around(text_of(dataset, _DATE))
        )

    def dataset(self, candidate: Candidate, headers: Headers) -> Result:
        """All the attributes of a candidate that matches, with those of the levels above it."""
        level = LEVELS[len(candidate.lineage) - 1]
        found = self._first_passing(candidate, self.selection.tests[level], headers)
        return found or self._versions(candidate, headers)[0]

    def result(self, candidate: Candidate, headers: Headers) -> Result:
        dataset, tag = self.dataset(candidate, headers), hex_tag(REGIONS)
        regions = {tag: dataset.get(tag, {"vr": "SQ"})} if self._shows_regions else {}
        return self.selection.result(dataset) | regions

    def _first_passing(self, candidate: Candidate, test: Test, headers: Headers) -> Result | None:
        versions = self._versions(candidate, headers)
        return next((each for each in versions if test(each) and self._in_regions(each)), None)

    def _versions(self, candidate: Candidate, headers: Headers) -> Sequence[Result]:
        if len(headers) != self._headers_seen:
            self._headers_seen, self._described = len(headers), {}
        above: Result = {}
        for parent in candidate.lineage[-2:-1]:
            if parent not in self._described:
                self._described[parent] = self.dataset(parent, headers)
            above = self._described[parent]
        return [above | version for version in candidate.versions(headers)]
