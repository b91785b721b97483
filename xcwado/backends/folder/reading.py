"""Streaming a representation of stored instances, from threads."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module

from xcwado.backends.base import BackendHead, Content, Retrieval, Sink
from xcwado.backends.budget import ByteBudget
from xcwado.backends.folder.answer import Answer, Question
from xcwado.backends.folder.stored import Found
from xcwado.backends.paced import Paced
from xcwado.config.settings import Limits
from xcwado.dicomweb.warnings import incomplete
from xcwado.net.http1 import Fields
from xcwado.net.records import CHUNK_BYTES
from xcwado.net.runtime import Deadline, Runtime
from xcwado.refusal import Refusal, place_of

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


def _prepare(retrieval: Retrieval, found: Found, limits: Limits) -> tuple[BackendHead, Answer]:
    target, instances = retrieval.target, found.instances
    parameters, accept = retrieval.parameters, retrieval.accepted_types
    module = import_module(f"xcwado.backends.folder.{_REPRESENTATIONS[target.resource.kind]}")
    represent: Callable[[Question], Answer] = module.answer
    answer = represent(Question(target.resource, parameters, accept, retrieval.fields, instances, limits))

    fields: Fields = {b"content-type": [answer.content_type.encode()]}
    fields |= {name: [value] for name, value in answer.headers}
    warnings = [incomplete(text) for text in (found.warning, answer.warning) if text]
    status = 206 if warnings or b"content-range" in fields else 200
    length = int(fields[b"content-length"][0]) if b"content-length" in fields else None
    counted = Counter((i.patient, i.sop_class) for i in answer.instances if not answer.self_describing)
    contents = [Content(*key, n) for key, n in counted.items()]
    return BackendHead(status, fields, length, True, warnings, contents), answer


def _next_chunk(pieces: Iterator[bytes]) -> tuple[bytes, bool]:
    """About one chunk, and whether it is the last."""
    taken, size = [], 0
    for piece in pieces:
        taken.append(piece)
        size += len(piece)
        if size >= CHUNK_BYTES:
            return b"".join(taken), False
    return b"".join(taken), True


class Reading(Paced):
    """A representation of the instances that a subclass finds."""

    cancels = False

    def __init__(
        self, runtime: Runtime, limits: Limits, budget: ByteBudget, retrieval: Retrieval, sink: Sink
    ) -> None:
        super().__init__(sink)
        self.runtime, self.limits, self.budget, self.retrieval = runtime, limits, budget, retrieval
        self.deadline = Deadline(runtime.clock, self._too_slow)

    async def found(self) -> Found:
        raise NotImplementedError

    async def prepared(self) -> tuple[BackendHead, Iterator[bytes]]:
        prepare = partial(_prepare, self.retrieval, await self.found(), self.limits)
        head, answer = await self.runtime.in_thread(prepare)
        return head, answer.pieces

    def refusal_for(self, error: Exception) -> Refusal:
        if isinstance(error, OSError):  # without the file's name, which may be a patient's
            return Refusal(502, _UNREADABLE, error.strerror or "")
        # A file can make pydicom or a codec raise anything.
        cause = "a file of the source is damaged, or of a kind that it cannot handle"
        return Refusal(502, cause, place_of(error))

    async def send(self) -> None:
        limits = self.limits
        self.deadline.set(limits.first_byte_seconds, limits.first_byte_seconds)
        head, pieces = await self.prepared()
        (await self.unpaused()).reply_started(head)
        last = False
        while not last:
            await self.unpaused()
            self.deadline.set(limits.silence_seconds, limits.silence_seconds)
            data, last = await self.runtime.in_thread(partial(_next_chunk, pieces))
            # A whole frame can be far more than a chunk, and the reader sets the pace for that too.
            for start in range(0, len(data) or 1, 2 * CHUNK_BYTES):
                end = start + 2 * CHUNK_BYTES
                (await self.unpaused()).reply_data(data[start:end], last and end >= len(data))
        self.stopProducing()

    async def unpaused(self) -> Sink:
        self.deadline.clear()
        return await super().unpaused()

    def _too_slow(self, seconds: float) -> None:
        self.fail(Refusal(504, "the source was too slow", f"its disk gave nothing for {seconds:g} s"))

    def stopProducing(self) -> None:
        self.deadline.close()
        super().stopProducing()
