"""A cache of what upstreams have recently said about the patients of their instances. No I/O.

A patient can be corrected at the archive at any time, so nothing is kept for long, and a study is forgotten
as soon as two replies disagree about it. The next request then looks its patient up.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

from xcwado.backends.base import ReplyContent
from xcwado.dicom.header import Header, Patient
from xcwado.dicom.uid import is_token
from xcwado.dicomweb.uri import Resource

_MAX_ENTRIES = 50_000  # about 15 MB
_MAX_CHARACTERS = 1024  # of one entry's text, which comes from the upstream


class _Entry(NamedTuple):
    series: str  # empty if it is not known
    contents: tuple[ReplyContent, ...]
    expires: float


class _Study:
    """Entries by SOP Instance UID, and by `_name_of` for a whole series or the study itself."""

    __slots__ = ("entries", "expires")

    def __init__(self) -> None:
        self.entries: dict[str, _Entry] = {}
        self.expires = 0.0


def _name_of(resource: Resource) -> str:
    return resource.instance or f"/{resource.series}"


def _identity(patient: Patient | None) -> object:
    return patient and patient.identity


class PatientCache:
    """One process's memory of the patients of instances, series and studies, bounded in size and age.

    `study` is an opaque key, which must identify the upstream as well as the study.
    """

    def __init__(self, now: Callable[[], float]) -> None:
        self.now = now
        self._studies: dict[Hashable, _Study] = {}  # the least recently updated comes first
        self._entries = 0

    def __contains__(self, study: Hashable) -> bool:
        return study in self._studies

    def recall(self, study: Hashable, resource: Resource) -> tuple[ReplyContent, ...]:
        """What a reply for `resource` is made from; empty if that is not known."""
        entry = self._entry(study, _name_of(resource))
        return entry.contents if entry and entry.series in ("", resource.series) else ()

    def contradicts(self, study: Hashable, series: str, instance: str, patient: Patient | None) -> bool:
        """Whether the entry for this instance, its series or its study lacks this patient."""
        for name in (instance, f"/{series}", "/"):
            entry = self._entry(study, name)
            if entry and all(_identity(known.patient) != _identity(patient) for known in entry.contents):
                return True
        return False

    def remember(
        self, study: Hashable, name: str, series: str, contents: tuple[ReplyContent, ...], expires: float
    ) -> None:
        """Add an entry, and evict the oldest studies while they are expired or the cache is full."""
        known = self._studies.pop(study) if study in self._studies else _Study()
        self._studies[study] = known
        self._entries += name not in known.entries
        known.entries[name] = _Entry(series, contents, expires)
        known.expires = max(known.expires, expires)
        now = self.now()
        while self._studies:
            oldest = next(iter(self._studies))
            if self._entries <= _MAX_ENTRIES and self._studies[oldest].expires > now:
                break
            self.forget(oldest)

    def forget(self, study: Hashable) -> None:
        if known := self._studies.pop(study, None):
            self._entries -= len(known.entries)

    def _entry(self, study: Hashable, name: str) -> _Entry | None:
        known = self._studies.get(study)
        entry = known.entries.get(name) if known else None
        return entry if entry and entry.expires > self.now() else None


class PatientChecker:
    """A HeaderObserver that drops a study from the cache when a header of a reply contradicts it."""

    def __init__(self, cache: PatientCache, study: Hashable, resource: Resource) -> None:
        self.cache, self.study, self.resource = cache, study, resource
        self.conflict = False

    def saw(self, header: Header) -> None:
        series = header.series or self.resource.series
        if (
            header.sop_instance
            and header.patient
            and self.cache.contradicts(self.study, series, header.sop_instance, header.patient)
        ):
            self.cache.forget(self.study)
            self.conflict = True

    def saw_all(self) -> None:
        """There is nothing more to correct."""


class PatientLearner(PatientChecker):
    """A PatientChecker that also caches the patient of each data set, until one conflicts.

    `unfiltered` says that it will see every data set of the resource. Only then can it learn the patient of a
    whole series or study.
    """

    def __init__(
        self, cache: PatientCache, study: Hashable, resource: Resource, seconds: float, unfiltered: bool
    ) -> None:
        super().__init__(cache, study, resource)
        self._expires = cache.now() + seconds  # from the request, since the reply may be read slowly
        self._unfiltered = unfiltered
        self._oversized = False
        self._data_sets = 0
        self._patients: dict[object, ReplyContent] = {}
        self._latest: tuple[ReplyContent, ...] = ()  # shared by the instances of a series, to save memory

    @property
    def patients(self) -> int:
        """How many different patients it has seen."""
        return len(self._patients)

    @property
    def contents(self) -> tuple[ReplyContent, ...]:
        """The `BackendHead.contents` for a reply with no headers that is made from the same resource.

        Those of a study or series count no instances, and have a SOP class only if it has one instance.
        """
        found = self._patients.values()
        if self.resource.instance:
            return tuple(found)
        if self._data_sets == 1:
            return tuple(content._replace(instances=0) for content in found)
        return tuple(content._replace(sop_class="", instances=0) for content in found)

    def saw(self, header: Header) -> None:
        resource, uid = self.resource, header.sop_instance or self.resource.instance
        # An archive may answer with more than it was asked for, or with a data set that says nothing.
        if header.study not in ("", resource.study) or resource.instance not in ("", uid):
            return
        if header.patient is None and not header.sop_instance:
            return
        self._data_sets += 1
        super().saw(header._replace(sop_instance=uid) if uid != header.sop_instance else header)
        if not self._latest or self._latest[0][:2] != header[:2]:
            self._latest = (ReplyContent(header.patient, header.sop_class, 1, inferred=True),)
            self._patients.setdefault(_identity(header.patient), self._latest[0])
        series = header.series or resource.series
        self._oversized |= (
            sum(map(len, (series, header.sop_class, *(header.patient or ())))) > _MAX_CHARACTERS
        )
        # Metadata may leave the patient out, so only the instance itself shows that it has none.
        is_certain = header.patient is not None or resource.kind == "instances"
        if is_certain and not self.conflict and not self._oversized and is_token(uid):
            self.cache.remember(self.study, uid, series, self._latest, self._expires)

    def saw_all(self) -> None:
        resource = self.resource
        sound = self._unfiltered and not self.conflict and not self._oversized
        if sound and not resource.instance and len(self._patients) == 1 and None not in self._patients:
            self.cache.remember(self.study, _name_of(resource), resource.series, self.contents, self._expires)
