"""A folder as a backend: finds the instances, and streams a representation of them from threads."""

import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from urllib.parse import parse_qsl

from twisted.internet.defer import CancelledError, Deferred

from xcwado.audit.events import Party
from xcwado.backends.base import NOT_FOUND, Content, Retrieval, Sink, Stream
from xcwado.backends.folder.answer import Answer, Question
from xcwado.backends.folder.library import Library
from xcwado.backends.folder.searching import search
from xcwado.backends.folder.stored import Found
from xcwado.config.settings import Limits
from xcwado.dicomweb.media import MediaType, preferences
from xcwado.net.http1 import Fields, ReplyHead
from xcwado.net.records import CHUNK_BYTES
from xcwado.net.runtime import Deadline, Runtime, Signal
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


def _wishes(retrieval: Retrieval) -> tuple[dict[str, list[str]], list[MediaType]]:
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
    parameters, accept = _wishes(retrieval)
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


class _Reading:
    def __init__(self, backend: FolderBackend, retrieval: Retrieval, sink: Sink) -> None:
        self._backend = backend
        self._retrieval = retrieval
        self._sink: Sink | None = sink
        self._paused = False
        self._changed = Signal()
        self._deadline = Deadline(backend.runtime.clock, self._too_slow)

    def start(self) -> None:
        Deferred.fromCoroutine(self._run())

    async def _run(self) -> None:
        try:
            await self._send()
        except CancelledError:
            pass
        except Refusal as refusal:
            self._fail(refusal)
        except OSError as error:  # without the file's name, which may be a patient's
            self._fail(Refusal(502, _UNREADABLE, error.strerror or ""))
        except Exception as error:  # noqa: BLE001 - a file can make pydicom or a codec raise anything
            # Its message may quote the file.
            place = traceback.extract_tb(error.__traceback__)[-1]
            detail = f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}"
            self._fail(
                Refusal(502, "a file of the source is damaged, or of a kind that it cannot handle", detail)
            )

    async def _send(self) -> None:
        backend, resource = self._backend, self._retrieval.target.resource
        in_thread, limits = backend.runtime.in_thread, backend.limits
        self._deadline.set(limits.first_byte_seconds, limits.first_byte_seconds)
        contents: list[Content] = []
        if resource.kind == "search":
            _, accept = _wishes(self._retrieval)
            head, pieces = await search(
                backend.runtime, backend.library, self._retrieval, accept, limits, self._check
            )
        else:
            found = await backend.library.find(resource.study, resource.series, resource.instance)
            head, contents, answer = await in_thread(partial(_prepare, self._retrieval, found, limits))
            pieces = answer.pieces
        (await self._unpaused()).reply_started(head, contents)
        last = False
        while not last:
            await self._unpaused()
            self._deadline.set(limits.silence_seconds, limits.silence_seconds)
            data, last = await in_thread(partial(_next_chunk, pieces))
            # A whole frame can be far more than a chunk, and the reader sets the pace for that too.
            for start in range(0, len(data) or 1, 2 * CHUNK_BYTES):
                end = start + 2 * CHUNK_BYTES
                (await self._unpaused()).reply_data(data[start:end], last and end >= len(data))
        self.stopProducing()

    async def _unpaused(self) -> Sink:
        self._deadline.clear()
        while self._paused and self._sink is not None:
            await self._changed.wait()
        if self._sink is None:
            raise CancelledError
        return self._sink

    def _check(self) -> None:
        if self._sink is None:
            raise CancelledError

    def _too_slow(self, seconds: float) -> None:
        self._fail(Refusal(504, "the source was too slow", f"its disk gave nothing for {seconds:g} s"))

    def _fail(self, refusal: Refusal) -> None:
        sink = self._sink
        self.stopProducing()
        if sink is not None:
            sink.reply_failed(refusal)

    def pauseProducing(self) -> None:
        self._paused = True

    def resumeProducing(self) -> None:
        self._paused = False
        self._changed.fire()

    def stopProducing(self) -> None:
        self._sink = None
        self._deadline.close()
        self._changed.fire()
