"""Whose study it is, for replies that do not say: frames, bulk data and pictures."""

from collections.abc import Callable
from urllib.parse import quote

from twisted.internet.interfaces import IReactorTime

from xcwado.backends.base import BackendHead, Retrieval, Sink, Stream
from xcwado.backends.relay import Relay
from xcwado.dicomweb.header import Header, Patient
from xcwado.dicomweb.metadata import header_reader
from xcwado.dicomweb.uri import Resource
from xcwado.refusal import Refusal

LOOKED_UP = frozenset({"frames", "bulkdata", "thumbnail"})
_MAX_STUDIES = 10_000
_RETRY_SECONDS = 60

StudyKey = tuple[str, str, str]  # community, location, study
Opener = Callable[[Retrieval, Sink], Stream]


def identity(patient: Patient | None) -> object:
    """Equal for two headers of one patient, however each spells the name."""
    return patient and (patient[:3] if patient.id else patient.name)


class KnownStudies:
    """The patient of each study that has lately passed."""

    def __init__(self, clock: IReactorTime) -> None:
        self._clock = clock
        self._patients: dict[StudyKey, Patient | None] = {}
        self._asked: dict[StudyKey, float] = {}
        self._lookups: dict[StudyKey, _Lookup] = {}

    def learn(self, study: StudyKey, patient: Patient) -> None:
        known = self._patients.pop(study, patient)
        # A study with two patients gets none: no guess is better than a wrong one.
        self._patients[study] = known if identity(known) == identity(patient) else None
        if len(self._patients) > _MAX_STUDIES:
            del self._patients[next(iter(self._patients))]

    def patient(self, study: StudyKey) -> Patient | None:
        return self._patients.get(study)

    def informed(self, study: StudyKey, retrieval: Retrieval, opener: Opener, sink: Sink) -> Stream:
        """The stream for `retrieval`. If the study is new, it first asks the same backend whose it is."""
        if study in self._patients or self._clock.seconds() < self._asked.get(study, 0):
            return opener(retrieval, sink)
        if study not in self._lookups:
            self._lookups[study] = _Lookup(opener, retrieval, lambda header: self._answered(study, header))
        return _Waiting(self._lookups[study], opener, retrieval, sink)

    def _answered(self, study: StudyKey, header: Header | None) -> None:
        del self._lookups[study]
        if header is None:
            return
        # An archive that ignores a search's key answers with some other study.
        if header.patient is not None and header.study in ("", study[2]):
            self.learn(study, header.patient)
            return
        self._asked.pop(study, None)
        self._asked[study] = self._clock.seconds() + _RETRY_SECONDS
        if len(self._asked) > _MAX_STUDIES:
            del self._asked[next(iter(self._asked))]


def _question(retrieval: Retrieval) -> Retrieval:
    """For the instance's metadata, or with no instance a search for the study."""
    target = retrieval.target
    uids = target.resource[2:]
    if target.resource.instance:
        path = "/studies/{}/series/{}/instances/{}/metadata".format(*uids)
        resource, keys = Resource("metadata", path, *uids), ""
    else:
        resource = Resource("search", "/studies")
        keys = f"StudyInstanceUID={quote(uids[0])}&includefield=00100021"
    routing = f"RetrieveURL={quote(target.retrieve_url, safe='')}" if target.retrieve_url else ""
    query = "&".join(filter(None, (keys, routing)))
    return retrieval._replace(
        target=target._replace(resource=resource, query=query.encode(), source_query=keys.encode()),
        fields=retrieval.fields | {b"accept": [b"application/dicom+json"]},
    )


class _Lookup:
    """One question, shared by the requests that wait for its answer. None of the answer leaves the node."""

    def __init__(
        self, opener: Opener, retrieval: Retrieval, answered: Callable[[Header | None], None]
    ) -> None:
        self._answered = answered
        self._reader = header_reader("application/json")
        self._stream = opener(_question(retrieval), self)
        self._waiting: list[_Waiting] = []

    def wait(self, request: "_Waiting") -> None:
        self._waiting.append(request)
        if len(self._waiting) == 1:
            self._stream.start()

    def forget(self, request: "_Waiting") -> None:
        if request in self._waiting:
            self._waiting.remove(request)
            if not self._waiting:
                self._end(None)

    def reply_started(self, head: BackendHead) -> None:
        if head.status == 204:
            self._end(self._reader.finish())

    def reply_data(self, data: bytes, last: bool) -> None:
        if (header := self._reader.feed(data)) is not None or last:
            self._end(header or self._reader.finish())

    def reply_failed(self, refusal: Refusal) -> None:
        self._end(self._reader.finish())

    def _end(self, header: Header | None) -> None:
        self._stream.stopProducing()
        self._answered(header)
        waiting, self._waiting = self._waiting, []
        for request in waiting:
            request.go_on()


class _Waiting(Relay):
    def __init__(self, lookup: _Lookup, opener: Opener, retrieval: Retrieval, sink: Sink) -> None:
        super().__init__(sink)
        self._lookup, self._opener, self._retrieval = lookup, opener, retrieval

    def start(self) -> None:
        self._lookup.wait(self)

    def go_on(self) -> None:
        if self.sink is not None:
            self.begin(self._opener(self._retrieval, self.sink))

    def stopProducing(self) -> None:
        self._lookup.forget(self)
        super().stopProducing()
