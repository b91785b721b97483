"""The Stream that runs a representation in threads and sends its reply.

The head waits for the first chunk of the body. Until then, an instance that fails need not fail the reply:

- After the first failure, the reply begins again with `verify_first`.
- After a later one, it begins again without that instance, and without any others that a dry run finds.
- Once the head has gone, a failure breaks the transfer. The study is remembered, so that the next request for
  it starts with `verify_first`.
"""

from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from itertools import chain

from xcwado.backends.base import BackendHead, ReplyContent, Retrieval, Sink
from xcwado.backends.budget import DecodingBudget
from xcwado.backends.folder.representations.base import (
    InstanceKey,
    InstanceRefusal,
    Representation,
    RepresentationRequest,
    is_shortage,
    key_of,
)
from xcwado.backends.folder.representations.chunks import ChunkReader
from xcwado.backends.folder.stored import FoundInstances
from xcwado.backends.streams import CoroutineStream
from xcwado.config.settings import Limits
from xcwado.dicom.dataset.memory import MemoryClaim
from xcwado.dicomweb.uri import Resource
from xcwado.dicomweb.warnings import ReplyWarning, incomplete
from xcwado.net.http1 import Fields
from xcwado.net.records import CHUNK_BYTES
from xcwado.net.runtime import Deadline, Runtime
from xcwado.refusal import Refusal, as_refusal, place_of, unavailable

# The module whose `represent` serves each kind of resource. Each is imported in a thread when first needed,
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
_MOST_RANGES = 256  # media ranges in Accept, since each is compared for every value of a reply
_MOST_ATTEMPTS = 8  # at one reply; a dry run before the third usually makes it the last
_MOST_FAILED_STUDIES = 1024
_DRY_RUN_BYTES = 2 * CHUNK_BYTES  # over one chunk, since an instance has more framing alone than among others

# The studies in which an instance has lately failed a reply, oldest first. They get `verify_first`.
_failed_studies: OrderedDict[str, None] = OrderedDict()


class RepresentationStream(CoroutineStream):
    """Base class for a Stream that sends a representation of stored instances.

    A subclass provides `find_instances`. All reading is done in the threads of `runtime`, and the stream
    fails with a 504 if they give nothing for `first_byte_seconds` at the start, or `silence_seconds` later.
    """

    cancels = False

    def __init__(
        self, runtime: Runtime, limits: Limits, budget: DecodingBudget, retrieval: Retrieval, sink: Sink
    ) -> None:
        super().__init__(sink)
        self.runtime, self.limits, self.budget, self.retrieval = runtime, limits, budget, retrieval
        self.deadline = Deadline(runtime.clock, self._too_slow)
        self._chunks: ChunkReader | None = None
        self._dry_run: Iterator[bytes] = iter(())
        self._verify_first = retrieval.target.resource.study in _failed_studies
        self._failures: dict[InstanceKey, Refusal] = {}

    async def find_instances(self) -> FoundInstances:
        """At least one instance, or raise a Refusal. Called once for each attempt at the reply."""
        raise NotImplementedError

    async def prepare_reply(self) -> tuple[BackendHead, Iterator[bytes]]:
        """The head and the body of one attempt at the reply. The body must be read in a thread."""
        found = await self.find_instances()
        prepare = partial(_prepare, self.retrieval, found, self.limits, self._verify_first, self._failures)
        head, pieces, self._dry_run = await self.runtime.in_thread(prepare)
        return head, pieces

    def refusal_for(self, error: Exception) -> Refusal:
        if is_shortage(error):
            return unavailable("the source is short of memory, disk space or open files", place_of(error))
        if isinstance(error, OSError):  # without the file's name, which may be a patient's
            return Refusal(502, _UNREADABLE, error.strerror or "")
        return as_refusal(error)  # whatever is wrong with a file is a Refusal already

    async def send(self) -> None:
        head, chunks, data, last = await self._begin()
        (await self.unpaused()).reply_started(_with_picture_length(head, data) if last else head)
        while True:
            for start in range(0, len(data) or 1, 2 * CHUNK_BYTES):  # one value can be more than a chunk
                end = start + 2 * CHUNK_BYTES
                (await self.unpaused()).reply_data(data[start:end], last and end >= len(data))
            if last:
                break
            del data  # not kept during the pause: the transport has its own copy
            await self.unpaused()
            try:
                data, last = await chunks.next(self.deadline, self.limits.silence_seconds)
            except InstanceRefusal:
                _note_failure(self.retrieval.target.resource.study)
                raise
        self.stopProducing()

    async def _begin(self) -> tuple[BackendHead, ChunkReader, bytes, bool]:
        """Attempt the reply until one has a first chunk. Returns that too, and whether it is the last."""
        resource, seconds = self.retrieval.target.resource, self.limits.first_byte_seconds
        attempts = 0
        while True:
            attempts += 1
            self.deadline.set(seconds, seconds)
            head, pieces = await self.prepare_reply()
            chunks = await self._chunks_of(pieces)
            try:
                return head, chunks, *await chunks.next(self.deadline, seconds)
            except InstanceRefusal as refusal:
                if resource.instance or refusal.key in self._failures or attempts >= _MOST_ATTEMPTS:
                    raise
                key, failure = refusal.key, refusal.plain()
            _note_failure(resource.study)
            if self._verify_first:  # otherwise `verify_first` may yet find a way to send the instance
                self._failures[key] = failure
                chunks = await self._chunks_of(self._dry_run)
                await chunks.next(self.deadline, seconds)
            self._verify_first = True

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
        self._dry_run = iter(())
        if self._chunks is not None:
            self._chunks.close()


def _dry_run(
    represent: Callable[[RepresentationRequest], Representation],
    request: RepresentationRequest,
    representation: Representation,
    failures: dict[InstanceKey, Refusal],
) -> Iterator[bytes]:
    """Find in one pass all the instances that would fail the first chunk, and add them to `failures`.

    Beginning the reply again for each of them would take time in the square of their number. Each instance is
    represented alone and its bytes are dropped, so this yields only MemoryClaims.
    """
    good_bytes = 0
    for instance in chain(representation.instances, representation.substitutes or ()):
        if key_of(instance) in failures:
            continue
        yield MemoryClaim(0)
        size = 0
        try:
            for piece in represent(request._replace(instances=[instance], sample=True)).pieces:
                if isinstance(piece, MemoryClaim):
                    yield piece
                elif good_bytes + (size := size + len(piece)) >= _DRY_RUN_BYTES:
                    return
        except InstanceRefusal as refusal:
            failures[key_of(instance)] = refusal.plain()
        except Refusal as refusal:
            if refusal.status != 406:  # the real reply handles a 406, such as a substitute with no image
                raise
        else:
            if representation.substitutes is not None:
                return
            good_bytes += size


def _note_failure(study: str) -> None:
    _failed_studies[study] = None
    _failed_studies.move_to_end(study)
    if len(_failed_studies) > _MOST_FAILED_STUDIES:
        _failed_studies.popitem(last=False)


def _prepare(
    retrieval: Retrieval,
    found: FoundInstances,
    limits: Limits,
    verify_first: bool,
    failed: dict[InstanceKey, Refusal],
) -> tuple[BackendHead, Iterator[bytes], Iterator[bytes]]:
    """The head, the body and a `_dry_run`, which does nothing unless it is iterated. Blocking."""
    resource, accept = retrieval.target.resource, retrieval.accepted_types
    if len(accept) > _MOST_RANGES:
        raise Refusal(400, f"the request names more than {_MOST_RANGES} acceptable media types")
    module = import_module(f"{__package__}.{_REPRESENTATIONS[resource.kind]}")
    represent: Callable[[RepresentationRequest], Representation] = module.represent
    parameters, instances = retrieval.parameters, found.instances
    request = RepresentationRequest(
        resource, parameters, accept, retrieval.fields, instances, limits, verify_first, failed, found.sample
    )
    representation = represent(request)

    head = _head(resource, representation, found.warning)
    return head, representation.pieces, _dry_run(represent, request, representation, failed)


def _head(resource: Resource, representation: Representation, index_warning: str) -> BackendHead:
    fields: Fields = {b"content-type": [representation.content_type.encode()]}
    fields |= {name: [value] for name, value in representation.headers}
    warnings = [incomplete(text) for text in (index_warning, representation.warning) if text]
    status = 206 if warnings or b"content-range" in fields else 200
    warnings += map(ReplyWarning, representation.notes)
    length = int(fields[b"content-length"][0]) if b"content-length" in fields else None
    instances = () if representation.self_describing else representation.instances
    counted = Counter((instance.patient, instance.sop_class) for instance in instances)
    shown = key_of(instances[0]) if resource.kind == "thumbnail" and not resource.instance else None
    contents = [ReplyContent(*key, count, shown=shown) for key, count in counted.items()]
    return BackendHead(status, fields, length, True, warnings, contents)


def _with_picture_length(head: BackendHead, body: bytes) -> BackendHead:
    """Add a Content-Length for a single picture, whose length is known only once it has been made."""
    if head.length is not None or not head.media.name.startswith("image/"):
        return head
    return head._replace(fields=head.fields | {b"content-length": [b"%d" % len(body)]}, length=len(body))
