"""One request of a retrieval, from sending it to the files on the disk and their audit record."""

import contextlib
import secrets
import zlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

from twisted.internet.defer import CancelledError

from xcwado.audit.events import MINOR_FAILURE, SERIOUS_FAILURE, SUCCESS
from xcwado.config.settings import MIB, BaseUrl, Limits
from xcwado.consumer.client import ConsumerClient
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.plan import WantedInstances
from xcwado.consumer.store import IncomingFile, OutputFolder, key_of
from xcwado.consumer.waiting import run_blocking
from xcwado.dicom.header import Header
from xcwado.dicomweb.media import DICOM, parse_media_type
from xcwado.dicomweb.multipart import MultipartError, MultipartReader, PartHeaders, boundary_of
from xcwado.inflate import Decompressor
from xcwado.net.runtime import Runtime


class _Unpacker:
    """A splitter of a reply's body into files, which gives each whole instance to `keep`.

    Its methods block, and raise TransferFailed and OSError. Always `close` it.

    A delimiter alone does not show that a part is whole, since an image could hold those bytes. So a part
    waits for the headers of the next, and the last for the end of the reply.
    """

    def __init__(self, output: OutputFolder, limits: Limits, keep: Callable[[IncomingFile], None]) -> None:
        self._output = output
        self._limits = limits
        self._keep = keep
        self._parts: MultipartReader | None = None
        self._inflater: Decompressor | None = None
        self._incoming: IncomingFile | None = None
        self._without_uids = 0

    def begin(self, content_type: str, gzipped: bool) -> None:
        media = parse_media_type(content_type)
        self._inflater = Decompressor() if gzipped else None
        try:
            boundary = boundary_of(media, self._limits.boundary_bytes)
        except MultipartError as error:
            raise TransferFailed(f"the reply is malformed: {error}") from None
        if boundary:
            self._parts = MultipartReader(boundary, self._limits.part_header_bytes)
        elif media.name == DICOM:
            self.part_began(())
        else:
            raise TransferFailed(f"the reply is {media.name or 'of no type'}, not DICOM")

    def feed(self, data: bytes) -> None:
        try:
            for piece in [data] if self._inflater is None else self._inflater.pieces(data, MIB):
                self._take(piece)
        except (MultipartError, zlib.error) as error:
            raise TransferFailed(f"the reply is malformed: {error}") from None

    def _take(self, data: bytes) -> None:
        if self._parts is None:
            self.part_data(data, 0, len(data))
        else:
            self._parts.feed(data, self)

    def finish(self, framed: bool) -> None:
        """Keep the last instance, if the reply is whole. `framed` is whether HTTP itself showed its end."""
        if self._inflater is not None and not self._inflater.whole:
            raise TransferFailed("the reply is not whole: its gzip stream is cut short")
        if self._parts is not None:
            try:
                self._parts.finish(self)
            except MultipartError as error:
                raise TransferFailed(f"the reply is not whole: {error}") from None
        elif not framed:
            raise TransferFailed("the reply has no length and no delimiter, so may not be whole")
        self._keep_previous()
        if self._without_uids:
            raise TransferFailed(
                f"{self._without_uids:,} of the reply's parts had no DICOM header with study, series and "
                "instance UIDs, and could not be kept"
            )

    def close(self) -> None:
        incoming, self._incoming = self._incoming, None
        if incoming is not None:
            incoming.close()

    def part_began(self, headers: PartHeaders) -> None:
        self._keep_previous()
        self._incoming = self._output.begin()

    def part_data(self, data: bytes, start: int, end: int) -> None:
        assert self._incoming is not None
        self._incoming.write(data, start, end)

    def part_ended(self) -> None:
        """Do nothing yet: the next part, or the end, must show that the delimiter was a true one."""

    def _keep_previous(self) -> None:
        if self._incoming is None:
            return
        if all(key_of(self._incoming.header())):
            self._keep(self._incoming)
        else:
            self._without_uids += 1
        self.close()


class KeptFile(NamedTuple):
    """An instance that is in the output folder."""

    header: Header  # of the file that is now in the folder
    new: bool  # written by this run, rather than found there


class TransferAuditor(Protocol):
    """The keeper of one transfer's audit records.

    Its methods are called in a thread, and raise ConsumerError if they cannot record.
    """

    def before_keeping(self, server: BaseUrl, header: Header) -> None:
        """Record an instance. Its file is kept only if this returns."""

    def ended(self, server: BaseUrl, outcome: int, description: str) -> None:
        """Commit the records. Called once, however the transfer ends."""


class Transfer:
    """One request, and the unpacking of its reply. Call `run` once; `kept` grows while it runs."""

    _server: BaseUrl  # the last that was asked

    def __init__(
        self, runtime: Runtime, output: OutputFolder, limits: Limits, wanted: WantedInstances
    ) -> None:
        self.request_id = secrets.token_hex(8)
        self.kept: list[KeptFile] = []
        self._runtime = runtime
        self._output = output
        self._limits = limits
        self._wanted = wanted

    async def run(
        self, client: ConsumerClient, auditor: TransferAuditor | None, on_read: Callable[[int], None]
    ) -> None:
        """Fetch the instances, calling `on_read` with the size of each read.

        Raises TransferFailed, ConsumerError or OSError. The files that were whole by then stay.
        """
        unpacker = _Unpacker(self._output, self._limits, partial(self._keep, auditor))
        ending = SERIOUS_FAILURE, "the consumer could not keep an instance"
        try:
            partial_content = await self._fetch(client, unpacker, on_read)
            ending = (
                (MINOR_FAILURE, "the source sent only some instances") if partial_content else (SUCCESS, "")
            )
        except TransferFailed as error:
            ending = error.outcome, str(error)
            raise
        except CancelledError:
            ending = MINOR_FAILURE, "the retrieval was interrupted"
            raise
        finally:
            await run_blocking(self._runtime, partial(self._end, unpacker, auditor, *ending))

    async def _fetch(
        self, client: ConsumerClient, unpacker: _Unpacker, on_read: Callable[[int], None]
    ) -> bool:
        """Return whether the source said that its reply is partial."""
        request, runtime = self._wanted.request, self._runtime
        with contextlib.closing(await client.get(request.target, self.request_id, self._on_server)) as reply:
            await run_blocking(runtime, partial(unpacker.begin, reply.header("Content-Type"), reply.gzipped))
            while data := await reply.read():
                await run_blocking(runtime, partial(unpacker.feed, data))
                on_read(len(data))
            await run_blocking(runtime, partial(unpacker.finish, reply.framed))
        partial_content = reply.status == 206 or reply.incomplete
        # A list of instances shows what is lacking. Without one, only these checks can.
        if not self._wanted.instances:
            if partial_content:
                cause = f"the source sent only some of the instances ({reply.status})"
                raise TransferFailed(cause, status=reply.status)
            keys = (key_of(file.header) for file in self.kept)
            came, counted = len({key.instance for key in keys if request.covers(key)}), self._wanted.counted
            if not came:
                raise TransferFailed("the reply held none of its instances")
            if came < counted:
                cause = f"the reply held {came:,} of the {counted:,} instances that the search counted"
                raise TransferFailed(cause, status=reply.status)
        return partial_content

    def _on_server(self, server: BaseUrl) -> None:
        self._server = server

    def _keep(self, auditor: TransferAuditor | None, incoming: IncomingFile) -> None:
        if auditor is not None:
            auditor.before_keeping(self._server, incoming.header())
        before = self._output.keep(incoming)
        self.kept.append(KeptFile(before or incoming.header(), new=before is None))

    def _end(
        self, unpacker: _Unpacker, auditor: TransferAuditor | None, outcome: int, description: str
    ) -> None:
        try:
            unpacker.close()
        finally:
            if auditor is not None:
                auditor.ended(self._server, outcome, description)
