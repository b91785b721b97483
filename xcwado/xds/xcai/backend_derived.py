"""Backend: metadata, frames, bulk data and pictures from a SOAP peer, which gives only whole instances.

The instances are staged, and then read by the same code as a folder's files.
"""

from collections.abc import Callable
from functools import partial

from xcwado.backends.base import BackendHead, Retrieval, Sink, Stream
from xcwado.backends.budget import DecodingBudget
from xcwado.backends.folder.representations.stream import RepresentationStream
from xcwado.backends.folder.stored import FoundInstances, StoredInstance
from xcwado.backends.http import HttpUpstream
from xcwado.config.settings import Limits
from xcwado.dicom.header import Header, HeaderReader
from xcwado.dicom.tags import INSTANCE_NUMBER
from xcwado.dicomweb.multipart import MultipartReader, PartHeaders
from xcwado.net.runtime import Deadline, Signal
from xcwado.refusal import Refusal, unavailable
from xcwado.xds.xcai.backend_call import NOT_ALL_SENT
from xcwado.xds.xcai.staging import StagingFileOpener, StagingFull

# A viewer asks for an instance frame by frame, so a single instance stays staged this long after each use.
LINGER_SECONDS = 30
_MAX_ENTRIES = 32


def _no_room(error: StagingFull) -> Refusal:
    return unavailable("the gateway has no room to stage the instances", str(error))


class StagedInstances:
    """The instances that one `RetrieveCall` brings, held in a staging file. It is that call's sink.

    `StagedInstanceCache` counts its `users`, and closes it after the last.
    """

    _stream: Stream
    _parts: MultipartReader
    _reader: HeaderReader

    def __init__(self, open_staging_file: StagingFileOpener, limits: Limits) -> None:
        self.users = 0
        self.refusal: Refusal | None = None
        self.arrived = False
        self._file = open_staging_file(lambda: self._stream.resumeProducing())
        self.threads = self._file.reader_threads
        self._limits = limits
        self._instances: list[tuple[str, int, StoredInstance]] = []  # with series and Instance Number
        self._header: Header | None = None
        self._start = self._end = 0
        self._changed = Signal()

    def fill(self, stream: Stream) -> None:
        self._stream = stream
        stream.start()

    async def found(self) -> FoundInstances:
        """Wait until all can be read, and return them by series and Instance Number. Raises `Refusal`."""
        while not self.arrived and self.refusal is None:
            await self._changed.wait()
        try:
            if self.refusal is None:
                await self._file.flush()
        except StagingFull as error:
            self.reply_failed(_no_room(error))
        if self.refusal is not None:
            raise self.refusal
        return FoundInstances([entry[2] for entry in sorted(self._instances, key=lambda entry: entry[:2])])

    def close(self) -> None:
        self.reply_failed(unavailable("the instances are no longer staged"))

    def reply_started(self, head: BackendHead) -> None:
        boundary = head.media.parameters["boundary"].encode()
        self._parts = MultipartReader(boundary, self._limits.part_header_bytes)

    def reply_data(self, data: bytes, last: bool) -> None:
        try:
            self._parts.feed(data, self)
        except StagingFull as error:
            self.reply_failed(_no_room(error))
            return
        if last:
            self.arrived = True
            self._changed.fire()
        elif self._file.backlogged:
            self._stream.pauseProducing()

    def reply_failed(self, refusal: Refusal) -> None:
        self.refusal = self.refusal or refusal
        self._stream.stopProducing()
        self._file.close()
        self._changed.fire()

    def part_began(self, _headers: PartHeaders) -> None:
        limits = self._limits
        self._reader = HeaderReader(
            max_bytes=limits.dicom_header_bytes, max_depth=limits.dicom_depth, through=INSTANCE_NUMBER
        )
        self._header, self._start = None, self._end

    def part_data(self, data: bytes, start: int, end: int) -> None:
        self._header = self._header or self._reader.feed(data, start, end)
        self._end = sum(self._file.append(memoryview(data)[start:end]))

    def part_ended(self) -> None:
        header, number = self._header or self._reader.finish(), self._reader.instance_number
        open_extent = partial(self._file.open_extent, (self._start, self._end - self._start))
        self._instances.append(
            (
                header.series,
                int(number[:9]) if number[:9].isdecimal() else 0,
                StoredInstance.staged(header, open_extent),
            )
        )


class StagedInstanceCache:
    """The staged instances of one peer, shared between requests and kept for `LINGER_SECONDS` after use."""

    def __init__(
        self,
        http: HttpUpstream,
        open_staging_file: StagingFileOpener,
        budget: DecodingBudget,
    ) -> None:
        self.http, self.budget = http, budget
        self._open_staging_file = open_staging_file
        self._entries: dict[object, tuple[StagedInstances, Deadline[object]]] = {}
        self._closed = False

    def acquire(self, key: object, open_call: Callable[[Sink], Stream]) -> StagedInstances:
        """Return the instances for `key`, starting `open_call` to fetch them if they are not here.

        Requests with the same key share them, unless it is None. Each must call `release` once.
        """
        if key in self._entries:
            staged, linger = self._entries[key]
            linger.clear()
            if staged.refusal is None:
                staged.users += 1
                return staged
            self._evict(key)
        staged = StagedInstances(self._open_staging_file, self.http.limits)
        staged.users += 1
        if key is not None and not self._closed:
            self._entries[key] = staged, Deadline(self.http.runtime.clock, self._evict)
            if len(self._entries) > _MAX_ENTRIES:
                self._evict(next(iter(self._entries)))
        staged.fill(open_call(staged))
        return staged

    def release(self, key: object, staged: StagedInstances) -> None:
        staged.users -= 1
        if staged.users:
            return
        if key not in self._entries or self._entries[key][0] is not staged:
            staged.close()
        elif staged.arrived:
            self._entries[key][1].set(LINGER_SECONDS, key)
        else:
            self._evict(key)

    def _evict(self, key: object) -> None:
        staged, linger = self._entries.pop(key)
        linger.close()
        if not staged.users:
            staged.close()

    def close(self) -> None:
        self._closed = True
        for key in list(self._entries):
            self._evict(key)


class DerivedStream(RepresentationStream):
    """The reply to a WADO-RS request for anything but DICOM, made from what `open_call` fetches.

    Only a single instance is shared with other requests, and only with those that the peer would take for the
    same caller.
    """

    def __init__(
        self,
        cache: StagedInstanceCache,
        open_call: Callable[[Sink], Stream],
        asked: int,
        retrieval: Retrieval,
        sink: Sink,
        sample: bool = False,
    ) -> None:
        """`asked` is the number of instances that `open_call` asks for. `sample` is as in FoundInstances."""
        http, target = cache.http, retrieval.target
        super().__init__(http.runtime, http.limits, cache.budget, retrieval, sink)
        self._cache, self._open_call, self._asked = cache, open_call, asked
        self._sample = sample
        self._staged: StagedInstances | None = None
        self._key: object = None
        if target.resource.instance:
            self._key = target.community, target.location, target.resource[2:], http.caller_key(retrieval)

    async def find_instances(self) -> FoundInstances:
        self.deadline.clear()  # the peer has timeouts of its own
        self._staged = self._staged or self._cache.acquire(self._key, self._open_call)
        seconds = max(self.limits.first_byte_seconds, self.limits.silence_seconds)
        self.runtime = self.runtime.using(self._staged.threads, seconds)
        found = await self._staged.found()
        self.deadline.set(self.limits.first_byte_seconds, self.limits.first_byte_seconds)
        found = found.among(self.retrieval.only)._replace(sample=self._sample)
        is_whole = len(found.instances) == self._asked or self.retrieval.target.resource.kind == "thumbnail"
        return found if is_whole else found._replace(warning=NOT_ALL_SENT)

    def stopProducing(self) -> None:
        super().stopProducing()
        staged, self._staged = self._staged, None
        if staged is not None:
            self._cache.release(self._key, staged)
