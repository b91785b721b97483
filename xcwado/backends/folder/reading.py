"""Streaming a representation of stored instances, from threads."""

from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module

from xcwado.backends.base import BackendHead, ReplyContent, Retrieval, Sink
from xcwado.backends.budget import DecodingBudget
from xcwado.backends.folder.answer import InstanceKey, InstanceRefusal, Representation, RepresentationRequest
from xcwado.backends.folder.chunks import ChunkReader
from xcwado.backends.folder.stored import FoundInstances
from xcwado.backends.folder.trial import trial
from xcwado.backends.shortage import is_shortage
from xcwado.backends.streams import CoroutineStream
from xcwado.config.settings import Limits
from xcwado.dicomweb.warnings import incomplete
from xcwado.net.http1 import Fields
from xcwado.net.records import CHUNK_BYTES
from xcwado.net.runtime import Deadline, Runtime
from xcwado.refusal import Refusal, as_refusal, place_of, unavailable

# The module whose `answer` serves each kind of resource. They are imported in a thread when first needed,
# since pydicom and the codecs are slow to load and double the size of a process.
_REPRESENTATIONS = {
    "instances": "instances",
    "frames": "frames",
    "bulkdata": "bulkdata",
    "metadata": "metadata",
    "rendered": "rendered",
    "thumbnail": "rendered",
}
_UNREADABLE = "the source cannot be read"
_MOST_RANGES = 256  # of Accept, since each is compared for every value of a reply
_MOST_ATTEMPTS = 8  # at one reply; a trial before the third usually makes it the last
_MOST_FAILED_STUDIES = 1024

# The studies in which an instance has lately failed a reply, oldest first. Their questions are `careful`.
_failed_studies: OrderedDict[str, None] = OrderedDict()


def _note_failure(study: str) -> None:
    _failed_studies[study] = None
    _failed_studies.move_to_end(study)
    if len(_failed_studies) > _MOST_FAILED_STUDIES:
        _failed_studies.popitem(last=False)


def _prepare(
    retrieval: Retrieval,
    found: FoundInstances,
    limits: Limits,
    careful: bool,
    failed: dict[InstanceKey, Refusal],
) -> tuple[BackendHead, Representation, Iterator[bytes]]:
    """The last is a `trial` of the answer, which does nothing until it is drawn."""
    resource, accept = retrieval.target.resource, retrieval.accepted_types
    if len(accept) > _MOST_RANGES:
        raise Refusal(400, f"the request names more than {_MOST_RANGES} acceptable media types")
    module = import_module(f"xcwado.backends.folder.{_REPRESENTATIONS[resource.kind]}")
    represent: Callable[[RepresentationRequest], Representation] = module.answer
    parameters, instances = retrieval.parameters, found.instances
    question = RepresentationRequest(
        resource, parameters, accept, retrieval.fields, instances, limits, careful, failed
    )
    answer = represent(question)

    fields: Fields = {b"content-type": [answer.content_type.encode()]}
    fields |= {name: [value] for name, value in answer.headers}
    warnings = [incomplete(text) for text in (found.warning, answer.warning) if text]
    status = 206 if warnings or b"content-range" in fields else 200
    length = int(fields[b"content-length"][0]) if b"content-length" in fields else None
    counted = Counter((i.patient, i.sop_class) for i in answer.instances if not answer.self_describing)
    thumbnail = answer.instances[0] if resource.kind == "thumbnail" and answer.instances else None
    shown = (thumbnail.series, thumbnail.uid) if thumbnail and not resource.instance else None
    contents = [ReplyContent(*key, n, shown=shown) for key, n in counted.items()]
    head = BackendHead(status, fields, length, True, warnings, contents)
    return head, answer, trial(represent, question, answer, failed)


def _measured(head: BackendHead, body: bytes) -> BackendHead:
    """A picture's length is known only once it has been made."""
    if head.length is not None or not head.media.name.startswith("image/"):
        return head
    return head._replace(fields=head.fields | {b"content-length": [b"%d" % len(body)]}, length=len(body))


class RepresentationStream(CoroutineStream):
    """A representation of the instances that a subclass finds."""

    cancels = False

    def __init__(
        self, runtime: Runtime, limits: Limits, budget: DecodingBudget, retrieval: Retrieval, sink: Sink
    ) -> None:
        super().__init__(sink)
        self.runtime, self.limits, self.budget, self.retrieval = runtime, limits, budget, retrieval
        self.deadline = Deadline(runtime.clock, self._too_slow)
        self._chunks: ChunkReader | None = None
        self._trial: Iterator[bytes] = iter(())
        self._careful = retrieval.target.resource.study in _failed_studies
        self._failures: dict[InstanceKey, Refusal] = {}

    async def found(self) -> FoundInstances:
        """It is asked again for each further attempt at the reply."""
        raise NotImplementedError

    async def prepared(self) -> tuple[BackendHead, Iterator[bytes]]:
        found = await self.found()
        prepare = partial(_prepare, self.retrieval, found, self.limits, self._careful, self._failures)
        head, answer, self._trial = await self.runtime.in_thread(prepare)
        return head, answer.pieces

    def refusal_for(self, error: Exception) -> Refusal:
        if is_shortage(error):
            return unavailable("the source is short of memory, disk space or open files", place_of(error))
        if isinstance(error, OSError):  # without the file's name, which may be a patient's
            return Refusal(502, _UNREADABLE, error.strerror or "")
        return as_refusal(error)  # whatever is wrong with a file is a Refusal already

    async def send(self) -> None:
        head, chunks, data, last = await self._begun()
        (await self.unpaused()).reply_started(_measured(head, data) if last else head)
        while True:
            for start in range(0, len(data) or 1, 2 * CHUNK_BYTES):  # one value can be more than a chunk
                end = start + 2 * CHUNK_BYTES
                (await self.unpaused()).reply_data(data[start:end], last and end >= len(data))
            if last:
                break
            del data  # a stalled reader has its own copy
            await self.unpaused()
            try:
                data, last = await chunks.next(self.deadline, self.limits.silence_seconds)
            except InstanceRefusal:
                _note_failure(self.retrieval.target.resource.study)
                raise
        self.stopProducing()

    async def _begun(self) -> tuple[BackendHead, ChunkReader, bytes, bool]:
        """The head and the first chunk. Until they have left, a reply can begin again without an instance."""
        resource, seconds = self.retrieval.target.resource, self.limits.first_byte_seconds
        attempts = 0
        while True:
            attempts += 1
            self.deadline.set(seconds, seconds)
            head, pieces = await self.prepared()
            chunks = await self._chunks_of(pieces)
            try:
                return head, chunks, *await chunks.next(self.deadline, seconds)
            except InstanceRefusal as refusal:
                if resource.instance or refusal.key in self._failures or attempts >= _MOST_ATTEMPTS:
                    raise
                key, failure = refusal.key, refusal.plain()
            _note_failure(resource.study)
            if self._careful:  # or else a closer look may yet find a way to send it
                self._failures[key] = failure
                chunks = await self._chunks_of(self._trial)
                await chunks.next(self.deadline, seconds)
            self._careful = True

    async def _chunks_of(self, pieces: Iterator[bytes]) -> ChunkReader:
        await self.unpaused()
        self._chunks = ChunkReader(self.runtime, self.limits, self.budget, pieces)
        return self._chunks

    async def unpaused(self) -> Sink:
        self.deadline.clear()
        return await super().unpaused()

    def _too_slow(self, seconds: float) -> None:
        self.fail(Refusal(504, "the source was too slow", f"its disk gave nothing for {seconds:g} s"))

    def stopProducing(self) -> None:
        self.deadline.close()
        super().stopProducing()
        self._trial = iter(())
        if self._chunks is not None:
            self._chunks.close()
