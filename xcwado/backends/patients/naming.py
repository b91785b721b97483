"""Making sure that the head of an upstream's reply names the patients, whenever its body will not."""

from collections.abc import Callable, Hashable, Sequence

from twisted.internet.defer import Deferred

from xcwado.backends.base import BackendHead, Content, HeaderObserver, Retrieval, Sink, Stream
from xcwado.backends.delaying import Delaying
from xcwado.backends.http import HttpUpstream
from xcwado.backends.patients.lookup import Contents, Lookups, question_for
from xcwado.backends.patients.memory import Correction, Learning, PatientMemory
from xcwado.backends.patients.telling import told_patients
from xcwado.dicomweb.datasets import is_metadata
from xcwado.dicomweb.media import DICOM, MAY_BE_DICOM, part_type
from xcwado.net.runtime import start_task
from xcwado.refusal import Refusal

_WITHOUT_HEADERS = frozenset({"frames", "bulkdata", "rendered", "thumbnail"})


def _lacks_headers(retrieval: Retrieval, head: BackendHead) -> bool:
    """The URL of instances gives bulk data or pictures too, to a caller who accepts those."""
    kind = retrieval.target.resource.kind
    if kind != "instances":
        return kind in _WITHOUT_HEADERS
    if (given := part_type(head.media)) == DICOM or is_metadata(head.media):
        return False
    # Some archives label DICOM as plain bytes, or not at all.
    accepted = map(part_type, retrieval.accepted_types)
    return given not in MAY_BE_DICOM or any(name not in (DICOM, "*/*", "") for name in accepted)


class Patients:
    """One upstream's patients: those that are remembered, and the means to ask for the others."""

    def __init__(
        self, http: HttpUpstream, memory: PatientMemory, send: Callable[[Retrieval, Sink], Stream]
    ) -> None:
        self.is_gateway = http.is_gateway
        self._http, self._memory = http, memory
        self._lookups = Lookups(send, http.limits)

    def recall(self, retrieval: Retrieval) -> Contents:
        return self._memory.recall(self._study(retrieval), retrieval.target.resource)

    def observer(self, retrieval: Retrieval) -> HeaderObserver | None:
        """For a reply that has headers. Instances only correct what metadata has taught, which is cheaper."""
        study, resource = self._study(retrieval), retrieval.target.resource
        if resource.kind == "metadata":
            return self._learning(retrieval)
        return Correction(self._memory, study, resource) if study in self._memory else None

    async def look_up(self, retrieval: Retrieval, kinds: Sequence[str]) -> Contents:
        """Ask for each kind of resource until one tells. Empty if all decline; a Refusal if one failed."""
        # What the upstream declined to tell one caller's token it may tell another's.
        passed = tuple(tuple(retrieval.fields.get(name, ())) for name in self._http.upstream.forward_headers)
        failure = None
        for kind in kinds:
            question = question_for(retrieval, kind)
            key = self._study(question), question.target.resource, passed
            try:
                if contents := await self._lookups.ask(key, question, self._learning(question)):
                    return contents
            except Refusal as refusal:
                failure = failure or refusal
        if failure is not None:
            raise failure
        return ()

    def _learning(self, retrieval: Retrieval) -> Learning:
        target, seconds = retrieval.target, self._http.limits.patient_seconds
        unfiltered = retrieval.only is None and not target.source_query
        return Learning(self._memory, self._study(retrieval), target.resource, seconds, unfiltered)

    def _study(self, retrieval: Retrieval) -> Hashable:
        """Two archives can hold one study under different patient ids, so the key says where it is."""
        target = retrieval.target
        place = (target.community, target.location, target.retrieve_url) if self.is_gateway else ()
        return self._http.party, place, target.resource.study


class Named(Delaying):
    """A stream of an upstream's reply, whose head has `contents` if the reply has no headers to read.

    An archive is asked for the metadata first, since a paused reply could occupy the very thread that would
    answer. A gateway may name the patients in its reply, so it is asked nothing until that has come. It is
    then asked for what the profile obliges it to serve, since asking for more could raise an alert there.
    """

    def __init__(
        self, patients: Patients, send: Callable[[Retrieval, Sink], Stream], retrieval: Retrieval, sink: Sink
    ) -> None:
        super().__init__(sink)
        self._patients, self._send, self._retrieval = patients, send, retrieval
        self._observer: HeaderObserver | None = None
        self._contents: Contents = ()
        self._asked_for_metadata = False
        self._failure: Refusal | None = None  # of that question
        self._task: Deferred[None] | None = None

    def start(self) -> None:
        patients, retrieval = self._patients, self._retrieval
        if retrieval.target.resource.kind not in _WITHOUT_HEADERS:
            self._observer = patients.observer(retrieval)
        elif not patients.is_gateway:
            self._contents = patients.recall(retrieval)
            if not self._contents:
                self._task = start_task(self._look_up_first(), self.fail)
                return
        self.begin(self._send(retrieval, self))

    async def _look_up_first(self) -> None:
        self._asked_for_metadata = True
        try:
            self._contents = await self._patients.look_up(self._retrieval, ["metadata"])
        except Refusal as refusal:
            if refusal.status != 502:  # the archive is busy or slow, and more questions would not help
                raise
            self._failure = refusal
        self.begin(self._send(self._retrieval, self))

    def reply_started(self, head: BackendHead) -> None:
        patients, retrieval = self._patients, self._retrieval
        if head.status == 204 or not _lacks_headers(retrieval, head):
            super().reply_started(head._replace(observer=self._observer) if self._observer else head)
            return
        told = told_patients(head.fields) if patients.is_gateway else ()
        if contents := told or self._contents or patients.recall(retrieval):
            super().reply_started(head._replace(contents=contents))
        else:
            self.hold()
            self._task = start_task(self._look_up_late(head), self.fail)

    async def _look_up_late(self, head: BackendHead) -> None:
        contents = await self._patients.look_up(self._retrieval, self._questions())
        if not contents and self._failure is not None:
            raise self._failure
        unknown = Content(None, "", 1 if self._retrieval.target.resource.instance else 0, inferred=True)
        super().reply_started(head._replace(contents=contents or (unknown,)))
        self.release()

    def _questions(self) -> list[str]:
        """Only the start of one instance is read. A series is fetched only if metadata may be forbidden."""
        resource = self._retrieval.target.resource
        metadata = [] if self._asked_for_metadata else ["metadata"]
        if not self._patients.is_gateway:
            return [*metadata, "instances"] if resource.instance else metadata
        in_profile = resource.kind in ("instances", "rendered")
        return ["instances", *metadata] if resource.instance or in_profile else metadata

    def end(self) -> Sink | None:
        sink, task, self._task = super().end(), self._task, None
        if task is not None:
            task.cancel()
        return sink
