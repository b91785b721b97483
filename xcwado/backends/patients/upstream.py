"""One upstream's patients: those that are remembered, and the means to ask for the others."""

from collections.abc import Hashable, Sequence

from xcwado.backends.base import HeaderObserver, Opener, ReplyContent, Retrieval
from xcwado.backends.http import HttpUpstream
from xcwado.backends.patients.cache import PatientCache, PatientChecker, PatientLearner
from xcwado.backends.patients.lookup import PatientLookups, question_for
from xcwado.refusal import Refusal


class UpstreamPatients:
    """A view of the node's PatientMemory for one upstream, with that upstream's look-ups."""

    def __init__(self, http: HttpUpstream, memory: PatientCache, send: Opener) -> None:
        """`send` is as for PatientLookups."""
        self.is_gateway = http.is_gateway
        self._http, self._memory = http, memory
        self._lookups = PatientLookups(send, http.limits)

    def recall(self, retrieval: Retrieval) -> Sequence[ReplyContent]:
        return self._memory.recall(self._study(retrieval), retrieval.target.resource)

    def observer(self, retrieval: Retrieval) -> HeaderObserver | None:
        """For a reply that has headers. Only plain metadata teaches: a query may leave attributes out."""
        study, target = self._study(retrieval), retrieval.target
        if target.resource.kind == "metadata" and not target.source_query:
            return self._learner(retrieval)
        return PatientChecker(self._memory, study, target.resource) if study in self._memory else None

    async def look_up(self, retrieval: Retrieval, kinds: Sequence[str]) -> Sequence[ReplyContent]:
        """Ask for each kind until one names somebody. Raises Refusal if none does, and one failed."""
        failure = None
        contents: Sequence[ReplyContent] = ()
        for kind in kinds:
            question = question_for(retrieval, kind)
            key = self._study(question), question.target.resource
            try:
                contents = await self._lookups.ask(key, question, self._learner(question)) or contents
            except Refusal as refusal:
                failure = failure or refusal
            if any(content.patient for content in contents):
                return contents
        if failure is not None:
            raise failure
        return contents

    def _learner(self, retrieval: Retrieval) -> PatientLearner:
        resource, seconds = retrieval.target.resource, self._http.limits.patient_seconds
        return PatientLearner(self._memory, self._study(retrieval), resource, seconds, retrieval.only is None)

    def _study(self, retrieval: Retrieval) -> Hashable:
        """Two archives, or two tenants of one, can hold a study under different patient ids."""
        http, target = self._http, retrieval.target
        place = (target.community, target.location, target.retrieve_url) if self.is_gateway else ()
        return http.party, place, http.caller_key(retrieval), target.resource.study
