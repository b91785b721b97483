"""Asking an upstream whose instances a resource is made from. None of the answer leaves the node."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

from twisted.internet.defer import Deferred

from xcwado.backends.base import BackendHead, HeaderObserver, Opener, ReplyContent, Retrieval
from xcwado.backends.describing import describing_retrieval
from xcwado.backends.http import HttpUpstream
from xcwado.backends.patients.cache import PatientCache, PatientChecker, PatientLearner
from xcwado.backends.streams import StreamWrapper
from xcwado.config.settings import Limits
from xcwado.dicom.header import Header
from xcwado.dicomweb.datasets import DataSetSplitter, data_sets_reader, metadata_type
from xcwado.dicomweb.gate import Gate, patient_reader
from xcwado.dicomweb.media import DICOM
from xcwado.dicomweb.multipart import Discard, MultipartError, PartHandler, PartsReader, parts_reader
from xcwado.refusal import Refusal, malformed, too_many_patients

# The statuses by which an upstream says that it will not answer, however often it is asked.
DECLINED = (400, 403, 404, 405, 406, 410, 413, 415, 501)


class UpstreamPatients:
    """The means to name one upstream's patients: its part of the PatientCache, and look-ups.

    Concurrent look-ups of the same resource share one request. `send` opens a request to the upstream, and
    must pass a reply whose status is in DECLINED to its sink as a reply, not as a failure.
    """

    def __init__(self, http: HttpUpstream, cache: PatientCache, send: Opener) -> None:
        self.is_gateway = http.is_gateway
        self._http, self._cache, self._send = http, cache, send
        self._lookups: dict[Hashable, _Lookup] = {}  # those in progress

    def recall(self, retrieval: Retrieval) -> Sequence[ReplyContent]:
        """What the cache says that the reply is made from; empty if it does not know."""
        return self._cache.recall(self._study_key(retrieval), retrieval.target.resource)

    def observer(self, retrieval: Retrieval) -> HeaderObserver | None:
        """The observer that keeps the cache true to a reply that has headers, if one is needed.

        Only metadata with no query adds to the cache, since a query may leave attributes out.
        """
        study, target = self._study_key(retrieval), retrieval.target
        if target.resource.kind == "metadata" and not target.source_query:
            return self._learner(retrieval)
        return PatientChecker(self._cache, study, target.resource) if study in self._cache else None

    async def look_up(self, retrieval: Retrieval, kinds: Sequence[str]) -> Sequence[ReplyContent]:
        """Request each of `kinds` ("metadata", "instances") in turn, until one names a patient.

        Raises Refusal if none does and one of the requests failed.
        """
        failure, of_all = None, retrieval._replace(only=None)
        contents: Sequence[ReplyContent] = ()
        for kind in kinds:
            try:
                contents = await self._ask(describing_retrieval(of_all, kind)) or contents
            except Refusal as refusal:
                failure = failure or refusal
            if any(content.patient for content in contents):
                return contents
        if failure is not None:
            raise failure
        return contents

    def _ask(self, retrieval: Retrieval) -> Deferred[Sequence[ReplyContent]]:
        resource = retrieval.target.resource
        key = self._study_key(retrieval), resource
        if key in self._lookups:
            return self._lookups[key].answer()
        ended = partial(self._lookups.pop, key)
        lookup = _Lookup(self._learner(retrieval), resource.kind, self._http.limits, ended)
        stream = self._send(retrieval, lookup)
        self._lookups[key] = lookup
        answer = lookup.answer()
        lookup.begin(stream)
        return answer

    def _learner(self, retrieval: Retrieval) -> PatientLearner:
        resource, seconds = retrieval.target.resource, self._http.limits.patient_seconds
        return PatientLearner(
            self._cache, self._study_key(retrieval), resource, seconds, retrieval.only is None
        )

    def _study_key(self, retrieval: Retrieval) -> Hashable:
        """Two archives, or two tenants of one, can hold a study under different patient ids."""
        http, target = self._http, retrieval.target
        place = (target.community, target.location, target.retrieve_url) if self.is_gateway else ()
        return http.party, place, http.caller_key(retrieval), target.resource.study


class _Lookup(StreamWrapper):
    """One request to the upstream, shared by all who wait for it, and stopped once nobody does.

    `answer` fires with nothing if the upstream declines, or sends something that names nobody. It fails with
    a Refusal if asking again might help.
    """

    _parts: PartsReader
    _handler: PartHandler

    def __init__(
        self, learner: PatientLearner, kind: str, limits: Limits, ended: Callable[[], object]
    ) -> None:
        super().__init__(self)
        self._learner, self._kind, self._limits, self._ended = learner, kind, limits, ended
        self._waiting: list[Deferred[Sequence[ReplyContent]]] = []
        self._incomplete = False

    def answer(self) -> Deferred[Sequence[ReplyContent]]:
        self._waiting.append(Deferred(self._cancelled))
        return self._waiting[-1]

    def _cancelled(self, waiter: Deferred[Sequence[ReplyContent]]) -> None:
        if waiter in self._waiting:
            self._waiting.remove(waiter)
        if not self._waiting:
            self._settle(())

    def reply_started(self, head: BackendHead) -> None:
        if head.status not in (200, 206):
            self._settle(())
            return
        self._incomplete = head.incomplete
        try:
            if self._kind == "instances":
                self._parts = parts_reader(head.content_type, head.framed, self._limits)
                self._handler = self._gate(DICOM)
            else:
                self._parts = data_sets_reader(head.media, head.framed, self._limits)
                self._handler = DataSetSplitter(metadata_type(head.media), self._gate, Discard())
        except MultipartError:
            self._settle(())

    def _gate(self, media_type: str) -> Gate:
        return Gate(lambda _: patient_reader(media_type, self._limits), self._saw, Discard())

    def _saw(self, header: Header) -> bool:
        self._learner.saw(header)
        if self._learner.patients > self._limits.patients:
            raise too_many_patients(self._limits.patients)
        return False

    def reply_data(self, data: bytes, last: bool) -> None:
        learner = self._learner
        try:
            self._parts.feed(data, self._handler)
            if last:
                self._finish()
        except MultipartError:  # the reply is not what was asked for, and a retry would be no better
            self._incomplete = last = True
        except Refusal as refusal:
            self._settle(refusal)
            return
        if learner.resource.instance:
            if last or (self._kind == "instances" and learner.patients):  # the pixels are not needed
                self._settle(learner.contents)
        elif last and self._incomplete:  # what did not come may be somebody else's
            self._settle(learner.contents and (*learner.contents, ReplyContent(None, "", 0, inferred=True)))
        elif last:
            learner.saw_all()
            self._settle(learner.contents)

    def _finish(self) -> None:
        try:
            self._parts.finish(self._handler)
        except MultipartError as error:
            if not (self._learner.resource.instance and self._learner.patients):
                raise malformed(error) from None

    def reply_failed(self, refusal: Refusal) -> None:
        self._settle(refusal)

    def _settle(self, outcome: Sequence[ReplyContent] | Refusal) -> None:
        if self.end() is None:
            return
        self._ended()
        waiting, self._waiting = self._waiting, []
        for waiter in waiting:
            if waiter.called:  # cancelled when an earlier waiter's request ended
                continue
            if isinstance(outcome, Refusal):
                waiter.errback(outcome)
            else:
                waiter.callback(outcome)
