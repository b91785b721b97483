"""A folder as a backend: finds the instances, and streams a representation of them from threads."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from urllib.parse import parse_qsl

from twisted.internet.defer import CancelledError

from xcwado.audit.events import Party
from xcwado.backends.base import NOT_FOUND, Content, Retrieval, Sink, Stream
from xcwado.backends.folder.answer import Answer, Question
from xcwado.backends.folder.library import Library
from xcwado.backends.folder.searching import search
from xcwado.backends.folder.stored import Found
from xcwado.backends.paced import Paced, place_of
from xcwado.config.settings import Limits
from xcwado.dicomweb.media import MediaType, preferences
from xcwado.net.http1 import Fields, ReplyHead
from xcwado.net.records import CHUNK_BYTES
from xcwado.net.runtime import Deadline, Runtime
from xcwado.refusal import Refusal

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


class FolderBackend:
    party: Party | None = None
    transaction = ""
    hosts: tuple[str, ...] = ()

    def __init__(self, runtime: Runtime, folder: Path, index_file: Path, limits: Limits) -> None:
        self.runtime = runtime
        self.limits = limits
        self.library = Library(runtime, folder, index_file, limits)

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        return _Reading(self, retrieval, sink)

    def close(self) -> None:
        self.library.close()


def wishes(retrieval: Retrieval) -> tuple[dict[str, list[str]], list[MediaType]]:
    parameters: dict[str, list[str]] = {}
    query = retrieval.target.source_query.decode().replace("+", "%2B")
    for name, value in parse_qsl(query, keep_blank_values=True):
        parameters.setdefault(name.lower(), []).append(value)
    return parameters, preferences(retrieval.fields.get(b"accept", []), parameters.get("accept", []))


def _prepare(retrieval: Retrieval, found: Found, limits: Limits) -> tuple[ReplyHead, list[Content], Answer]:
    target, only = retrieval.target, retrieval.only
    instances = [i for i in found.instances if only is None or i.uid in only.get(i.series, ())]
    if not instances:
        raise Refusal(404, NOT_FOUND)
    parameters, accept = wishes(retrieval)
    module = import_module(f"xcwado.backends.folder.{_REPRESENTATIONS[target.resource.kind]}")
    represent: Callable[[Question], Answer] = module.answer
    answer = represent(Question(target.resource, parameters, accept, retrieval.fields, instances, limits))

    fields: Fields = {b"content-type": [answer.content_type.encode()]}
    fields |= {name: [value] for name, value in answer.headers}
    if warnings := [f'299 - "{text}"'.encode() for text in (found.warning, answer.warning) if text]:
        fields[b"warning"] = warnings
    status = 206 if warnings or b"content-range" in fields else 200
    length = int(fields[b"content-length"][0]) if b"content-length" in fields else None
    counted = Counter((i.patient, i.sop_class) for i in answer.instances if not answer.self_describing)
    return ReplyHead(status, fields, length, True), [Content(*key, n) for key, n in counted.items()], answer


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

    def __init__(self, runtime: Runtime, limits: Limits, retrieval: Retrieval, sink: Sink) -> None:
        super().__init__(sink)
        self.runtime, self.limits, self.retrieval = runtime, limits, retrieval
        self.deadline = Deadline(runtime.clock, self._too_slow)

    async def found(self) -> Found:
        raise NotImplementedError

    async def prepared(self) -> tuple[ReplyHead, list[Content], Iterator[bytes]]:
        prepare = partial(_prepare, self.retrieval, await self.found(), self.limits)
        head, contents, answer = await self.runtime.in_thread(prepare)
        return head, contents, answer.pieces

    def refusal_for(self, error: Exception) -> Refusal:
        if isinstance(error, OSError):  # without the file's name, which may be a patient's
            return Refusal(502, _UNREADABLE, error.strerror or "")
        # A file can make pydicom or a codec raise anything.
        cause = "a file of the source is damaged, or of a kind that it cannot handle"
        return Refusal(502, cause, place_of(error))

    async def send(self) -> None:
        in_thread, limits = self.runtime.in_thread, self.limits
        self.deadline.set(limits.first_byte_seconds, limits.first_byte_seconds)
        head, contents, pieces = await self.prepared()
        (await self.unpaused()).reply_started(head, contents)
        last = False
        while not last:
            await self.unpaused()
            self.deadline.set(limits.silence_seconds, limits.silence_seconds)
            data, last = await in_thread(partial(_next_chunk, pieces))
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


class _Reading(Reading):
    def __init__(self, backend: FolderBackend, retrieval: Retrieval, sink: Sink) -> None:
        super().__init__(backend.runtime, backend.limits, retrieval, sink)
        self._library = backend.library

    async def found(self) -> Found:
        resource = self.retrieval.target.resource
        return await self._library.find(resource.study, resource.series, resource.instance)

    async def prepared(self) -> tuple[ReplyHead, list[Content], Iterator[bytes]]:
        if self.retrieval.target.resource.kind != "search":
            return await super().prepared()
        _, accept = wishes(self.retrieval)
        head, pieces = await search(
            self.runtime, self._library, self.retrieval, accept, self.limits, self._check
        )
        return head, [], pieces

    def _check(self) -> None:
        if self.sink is None:
            raise CancelledError
