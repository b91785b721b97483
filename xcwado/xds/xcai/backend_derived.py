"""Metadata, frames, bulk data and pictures from a SOAP peer, which gives only whole instances.

The instances are staged, and then read as a folder's files are.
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
from xcwado.xds.xcai.staging import StagingFile, StagingFull

# A viewer asks for one instance frame by frame, so that is kept for a moment after each use.
LINGER_SECONDS = 30
_MAX_LINGERING = 32


def _no_room(error: StagingFull) -> Refusal:
    return unavailable("the gateway has no room to stage the instances", str(error))


class StagedInstances:
    """The instances of one order, on a stage for as long as anyone uses them."""

    _stream: Stream
    _parts: MultipartReader
    _reader: HeaderReader

    def __init__(
        self, open_staging_file: Callable[[Callable[[], None]], StagingFile], limits: Limits
    ) -> None:
        self.users = 0
        self.refusal: Refusal | None = None
        self.arrived = False
        self._stage = open_staging_file(lambda: self._stream.resumeProducing())
        self.threads = self._stage.window_threads
        self._limits = limits
        self._instances: list[tuple[str, int, StoredInstance]] = []
        self._header: Header | None = None
        self._start = self._end = 0
        self._warning = ""
        self._changed = Signal()

    def fill(self, stream: Stream) -> None:
        self._stream = stream
        stream.start()

    async def found(self) -> FoundInstances:
        while not self.arrived and self.refusal is None:
            await self._changed.wait()
        try:
            if self.refusal is None:
                await self._stage.settle()
        except StagingFull as error:
            self.reply_failed(_no_room(error))
        if self.refusal is not None:
            raise self.refusal
        return FoundInstances(
            [entry[2] for entry in sorted(self._instances, key=lambda entry: entry[:2])], self._warning
        )

    def close(self) -> None:
        self.reply_failed(unavailable("the instances are no longer staged"))

    def reply_started(self, head: BackendHead) -> None:
        boundary = head.media.parameters["boundary"].encode()
        self._parts = MultipartReader(boundary, self._limits.part_header_bytes)
        self._warning = "The source did not send every instance" if head.status == 206 else ""

    def reply_data(self, data: bytes, last: bool) -> None:
        try:
            self._parts.feed(data, self)
        except StagingFull as error:
            self.reply_failed(_no_room(error))
            return
        if last:
            self.arrived = True
            self._changed.fire()
        elif self._stage.backlogged:
            self._stream.pauseProducing()

    def reply_failed(self, refusal: Refusal) -> None:
        self.refusal = self.refusal or refusal
        self._stream.stopProducing()
        self._stage.close()
        self._changed.fire()

    def part_began(self, _headers: PartHeaders) -> None:
        limits = self._limits
        self._reader = HeaderReader(
            max_bytes=limits.dicom_header_bytes, max_depth=limits.dicom_depth, through=INSTANCE_NUMBER
        )
        self._header, self._start = None, self._end

    def part_data(self, data: bytes, start: int, end: int) -> None:
        self._header = self._header or self._reader.feed(data, start, end)
        self._end = sum(self._stage.append(memoryview(data)[start:end]))

    def part_ended(self) -> None:
        header, number = self._header or self._reader.finish(), self._reader.instance_number
        window = partial(self._stage.window, (self._start, self._end - self._start))
        self._instances.append(
            (
                header.series,
                int(number[:9]) if number[:9].isdecimal() else 0,
                StoredInstance.staged(header, window),
            )
        )


class StagedInstanceCache:
    """Those of one peer."""

    def __init__(
        self,
        http: HttpUpstream,
        open_staging_file: Callable[[Callable[[], None]], StagingFile],
        budget: DecodingBudget,
    ) -> None:
        self.http, self.budget = http, budget
        self._open_staging_file = open_staging_file
        self._kept: dict[object, tuple[StagedInstances, Deadline[object]]] = {}
        self._closed = False

    def take(self, key: object, batch: Callable[[Sink], Stream]) -> StagedInstances:
        """Requests with the same key, unless it is None, share one. Each must `give_back` what it took."""
        if key in self._kept:
            staged, linger = self._kept[key]
            linger.clear()
            if staged.refusal is None:
                staged.users += 1
                return staged
            self._forget(key)
        staged = StagedInstances(self._open_staging_file, self.http.limits)
        staged.users += 1
        if key is not None and not self._closed:
            self._kept[key] = staged, Deadline(self.http.runtime.clock, self._forget)
            if len(self._kept) > _MAX_LINGERING:
                self._forget(next(iter(self._kept)))
        staged.fill(batch(staged))
        return staged

    def give_back(self, key: object, staged: StagedInstances) -> None:
        staged.users -= 1
        if staged.users:
            return
        if key not in self._kept or self._kept[key][0] is not staged:
            staged.close()
        elif staged.arrived:
            self._kept[key][1].set(LINGER_SECONDS, key)
        else:
            self._forget(key)

    def _forget(self, key: object) -> None:
        staged, linger = self._kept.pop(key)
        linger.close()
        if not staged.users:
            staged.close()

    def close(self) -> None:
        self._closed = True
        for key in list(self._kept):
            self._forget(key)


class DerivedStream(RepresentationStream):
    def __init__(
        self, cache: StagedInstanceCache, batch: Callable[[Sink], Stream], retrieval: Retrieval, sink: Sink
    ) -> None:
        http, target = cache.http, retrieval.target
        super().__init__(http.runtime, http.limits, cache.budget, retrieval, sink)
        self._cache, self._batch = cache, batch
        self._staged: StagedInstances | None = None
        self._key: object = None
        if target.resource.instance:
            self._key = target.community, target.location, target.resource[2:], http.caller_key(retrieval)

    async def find_instances(self) -> FoundInstances:
        self.deadline.clear()  # the peer has timeouts of its own
        self._staged = self._staged or self._cache.take(self._key, self._batch)
        seconds = max(self.limits.first_byte_seconds, self.limits.silence_seconds)
        self.runtime = self.runtime.using(self._staged.threads, seconds)
        found = await self._staged.found()
        self.deadline.set(self.limits.first_byte_seconds, self.limits.first_byte_seconds)
        return found.among(self.retrieval.only)

    def stopProducing(self) -> None:
        super().stopProducing()
        staged, self._staged = self._staged, None
        if staged is not None:
            self._cache.give_back(self._key, staged)
