"""One reply of pictures or bulk data, joined from an archive's answers about each listed instance.

The status must say whether anything is missing, and must go before most instances have been asked for. So:

1. A survey shows which listed instances the archive holds, whose they are, and how many frames they have.
2. Instances with the same traits form a group. One of each group is tried, until a method works for it. What
   cannot be had is left out, with a warning.
3. The head names the patients of all the others, which are then asked for one at a time. A failure now breaks
   the transfer. The instance is remembered, so that the next request tries all of it in step 2.
"""

import secrets
from collections import Counter, OrderedDict
from collections.abc import Hashable, Iterable, Sequence
from itertools import islice

from xcwado.backends.base import (
    NOT_FOUND,
    SOME_INSTANCES,
    BackendHead,
    ReplyContent,
    Retrieval,
    Sink,
    own_head,
)
from xcwado.backends.instance_filter import LACKING_WARNING, Framing
from xcwado.backends.published.methods import (
    BulkDataMethods,
    PartRequest,
    RenderingMethods,
    RetrievalMethod,
)
from xcwado.backends.published.parts import CheckedParts
from xcwado.backends.survey.instances import SurveyedInstance, survey, value_links
from xcwado.backends.survey.reader import BUSY, ReadingStream, Source, related_retrieval
from xcwado.config.settings import MIB, Limits
from xcwado.dicom.header import Patient
from xcwado.dicomweb.media import MULTIPART, MediaType
from xcwado.dicomweb.multipart import MultipartError, parts_reader
from xcwado.dicomweb.warnings import incomplete
from xcwado.refusal import Refusal, malformed

_TRIAL_REQUESTS = 2
_TRIAL_BYTES = MIB
_MOST_REFUSED = 8  # instances of a group, after which the rest are left out untried
_MOST_FAILED = 4096
_NO_METHOD = "it cannot be given in an accepted media type"

# The kinds of resource and the UIDs that have lately broken a transfer from one archive, oldest first.
FailedInstances = OrderedDict[tuple[str, str], None]


def _agrees(named: Patient | None, surveyed: Patient | None) -> bool:
    """Whether a reply's patient is the one in the head. An archive may give the issuer in only one place."""
    if named is None or surveyed is None:
        return named is None
    if not (named.id and surveyed.id):
        return named.identity == surveyed.identity
    return all(
        one == other or not (one and other) for one, other in zip(named[:3], surveyed[:3], strict=True)
    )


class JoinedStream(ReadingStream):
    """A Stream of all the pictures or bulk data of the instances in `Retrieval.only`.

    It makes one request of `source` at a time. The reply is a 206 if `source` lacks one of those instances.
    """

    _plan: RenderingMethods | BulkDataMethods

    def __init__(
        self, source: Source, failed: FailedInstances, limits: Limits, retrieval: Retrieval, sink: Sink
    ) -> None:
        super().__init__(source, retrieval, sink)
        self._failed_instances, self._limits, self._study = failed, limits, retrieval.target.resource.study
        self._shortfalls: dict[str, None] = {}  # the texts of the head's warnings
        self._left_out: Counter[str] = Counter()  # instances, by reason
        self._refusals: dict[int, Refusal] = {}  # the first of each status
        self._first_type = ""  # of the first part, as its trial showed
        self._framing: Framing | None = None  # once the head has gone

    async def send(self) -> None:
        is_rendered = self.retrieval.target.resource.kind == "rendered"
        self._plan = (RenderingMethods if is_rendered else BulkDataMethods)(self.retrieval)
        instances, methods = await self._choose_methods(await self._surveyed())
        if not instances:
            raise self._nothing_to_send()
        head = self._head(instances)
        self._framing = framing = Framing(head.media, self._limits)
        (await self.unpaused()).reply_started(head)
        for instance, method in zip(instances, methods, strict=True):
            try:
                await self._ask(instance, method)
            except Refusal as refusal:
                if refusal.status not in BUSY:
                    self._remember(instance)
                raise Refusal(502, "the source failed on one of the instances", str(refusal)) from None
        if not framing.count:
            raise Refusal(404, NOT_FOUND)
        (await self.unpaused()).reply_data(framing.closing(), True)
        self.stopProducing()

    async def _surveyed(self) -> list[SurveyedInstance]:
        found = await survey(self.reader, self.retrieval, self._limits)
        if not found.instances:
            raise Refusal(404, NOT_FOUND, "it has no instance that a manifest lists")
        if found.lacks(self.retrieval.only or {}):
            self._fall_short(LACKING_WARNING.text)
        return sorted(filter(self._plan.wants, found.instances))

    # The trials

    async def _choose_methods(
        self, instances: Sequence[SurveyedInstance]
    ) -> tuple[list[SurveyedInstance], list[RetrievalMethod]]:
        """The instances that can be had, and the method for each."""
        chosen, methods = [], []
        by_group: dict[Hashable, RetrievalMethod | str] = {}  # a text says why the group is left out
        refused: Counter[Hashable] = Counter()
        for instance in instances:
            has_failed = self._key(instance) in self._failed_instances
            group = instance.uid if has_failed else (instance.traits, min(instance.frames, 2))
            outcome: RetrievalMethod | str | None = by_group.get(group)
            if outcome is None:
                outcome = await self._try_methods(instance, whole=has_failed)
                if isinstance(outcome, str):
                    refused[group] += 1
                if outcome and (not isinstance(outcome, str) or refused[group] >= _MOST_REFUSED):
                    by_group[group] = outcome
            if isinstance(outcome, str):
                self._left_out[outcome] += 1
            elif outcome is not None:
                chosen.append(instance)
                methods.append(outcome)
        return chosen, methods

    async def _try_methods(self, instance: SurveyedInstance, *, whole: bool) -> RetrievalMethod | str | None:
        """The first method that works, or why none does, or None if the instance has nothing to send."""
        reason, warned = _NO_METHOD, dict(self._shortfalls)
        for method in self._plan.methods(instance):
            try:
                name = await self._ask(instance, method, in_part=not whole)
            except Refusal as refusal:
                if refusal.status in BUSY:
                    raise
                self._refusals.setdefault(refusal.status, refusal)
                reason, self._shortfalls = "the source refused it, or failed on it", dict(warned)
            else:
                self._failed_instances.pop(self._key(instance), None)
                self._first_type = self._first_type or name
                return method if name else None
            finally:
                self.reader.drop()
        return reason

    def _key(self, instance: SurveyedInstance) -> tuple[str, str]:
        return self.retrieval.target.resource.kind, instance.uid

    def _remember(self, instance: SurveyedInstance) -> None:
        self._failed_instances[self._key(instance)] = None
        if len(self._failed_instances) > _MOST_FAILED:
            self._failed_instances.popitem(last=False)

    def _nothing_to_send(self) -> Refusal:
        """A 400 or 404 for an instance that the archive holds is about the media type or the query."""
        if 502 in self._refusals:
            return self._refusals[502]
        if 400 in self._refusals and self.retrieval.parameters.keys() - {"accept"}:
            return self._refusals[400]
        if self._left_out or self._shortfalls.keys() - {LACKING_WARNING.text}:
            return Refusal(406, "the source cannot give this in any of the accepted media types")
        return Refusal(404, "there is no such data here")

    # The reply

    def _head(self, instances: Iterable[SurveyedInstance]) -> BackendHead:
        counts = (f"{n} instance{'s' * (n != 1)} left out: {why}" for why, n in self._left_out.items())
        warnings = [incomplete(text) for text in (*self._shortfalls, *counts)]
        media = MediaType(MULTIPART, {"type": self._first_type, "boundary": secrets.token_hex(24)})
        counted = Counter((instance.patient, instance.traits.sop_class) for instance in instances)
        contents = [ReplyContent(*key, count, inferred=True) for key, count in counted.items()]
        return own_head(206 if warnings else 200, str(media), warnings)._replace(contents=contents)

    def _fall_short(self, warning: str) -> None:
        """Note that something is left out. Raises a Refusal if the head has gone without saying so."""
        if warning and warning not in self._shortfalls:
            if self._framing is not None:
                raise Refusal(502, "the source gave only some of an instance")
            self._shortfalls[warning] = None

    async def _ask(self, instance: SurveyedInstance, method: RetrievalMethod, in_part: bool = False) -> str:
        """Ask for an instance, or only for its start. Its parts are sent if the head has gone.

        Returns the media type of the first part, or "" if there is none. Raises Refusal.
        """
        links: list[str] = []
        if method.reads_links:
            own = self.retrieval.target._replace(resource=instance.resource(self._study))
            links = await value_links(self.reader, self.retrieval._replace(target=own), self._limits)
        if links or not method.reads_links:
            self._fall_short(method.shortfall)
        first_type = ""
        for request in islice(method.requests(instance, links), _TRIAL_REQUESTS if in_part else None):
            try:
                name = await self._copy(instance, request, in_part)
            except MultipartError as error:
                raise malformed(error) from None
            first_type = first_type or name
        return first_type

    async def _copy(self, instance: SurveyedInstance, request: PartRequest, in_part: bool) -> str:
        await self.unpaused()
        retrieval = related_retrieval(self.retrieval, request.resource, request.accept)
        head = await self.reader.request(retrieval._replace(link=request.link))
        self._check(head, instance)
        reader = parts_reader(head.content_type, head.framed, self._limits)
        parts, size, last = CheckedParts(request, head, self._framing), 0, False
        while not last:
            if in_part and parts.count and size > _TRIAL_BYTES:
                return parts.first_type
            await self.unpaused()
            data, last = await self.reader.read()
            size += len(data)
            reader.feed(data, parts)
            if last:
                reader.finish(parts)
            if data := parts.take():
                (await self.unpaused()).reply_data(data, False)
        if parts.count < len(request.locations):
            raise MultipartError("it sent fewer parts than were asked for")
        return parts.first_type

    def _check(self, head: BackendHead, instance: SurveyedInstance) -> None:
        if head.status == 204:
            raise Refusal(404, NOT_FOUND)
        if not head.contents:  # so it is DICOM or metadata, which would have to be filtered
            raise Refusal(406, "the source cannot supply any of the accepted media types")
        if not all(_agrees(content.patient, instance.patient) for content in head.contents):
            raise Refusal(502, "the source changed the patient of an instance during the request")
        if head.incomplete or head.status == 206:
            self._fall_short(SOME_INSTANCES.text)
