"""One request of a retrieval, from sending it to the files on the disk and their audit record."""

import secrets
from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import NamedTuple, Protocol

from twisted.internet.defer import CancelledError
from twisted.internet.interfaces import IReactorTime

from xcwado.audit.events import MINOR_FAILURE, SERIOUS_FAILURE, SUCCESS
from xcwado.config.settings import BaseUrl
from xcwado.consumer.client import AllowedServers, ConsumerClient, StreamedReply
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.plan import InstanceKey, WantedInstances
from xcwado.consumer.store import IncomingFile, OutputFolder
from xcwado.consumer.unpacking import PartFiles, Unpacker
from xcwado.consumer.waiting import run_blocking
from xcwado.dicom.header import Header
from xcwado.net.runtime import Runtime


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
    """The base class for one request, and the keeping of the instances in its reply.

    A subclass supplies `fetch`. Call `run` once; `kept` and `warnings` grow while it runs.
    """

    def __init__(
        self, runtime: Runtime, servers: AllowedServers, output: OutputFolder, wanted: WantedInstances
    ) -> None:
        self.request_id = secrets.token_hex(8)
        self.kept: list[KeptFile] = []
        self.warnings: list[str] = []
        self.runtime, self.servers, self.wanted = runtime, servers, wanted
        self._output = output
        self._server = servers.gateway  # the last that was asked

    async def fetch(self, client: ConsumerClient, files: PartFiles, on_read: Callable[[int], None]) -> bool:
        """Make the request, and `unpack` its reply. Return whether the server said that it is partial."""
        raise NotImplementedError

    async def run(
        self, client: ConsumerClient, auditor: TransferAuditor | None, on_read: Callable[[int], None]
    ) -> None:
        """Fetch the instances, calling `on_read` with the size of each read.

        Raises TransferFailed, ConsumerError or OSError. The files that were whole by then stay.
        """
        files = PartFiles(self._output, partial(self._keep, auditor))
        ending = SERIOUS_FAILURE, "the consumer could not keep an instance"
        try:
            partial_content = await self.fetch(client, files, on_read)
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
            await run_blocking(self.runtime, partial(self._end, files, auditor, *ending))

    async def unpack(self, reply: StreamedReply, unpacker: Unpacker, on_read: Callable[[int], None]) -> None:
        """Read a reply to its end, no faster than the disk takes it."""
        while data := await reply.read():
            await run_blocking(self.runtime, partial(unpacker.feed, data))
            on_read(len(data))
        await run_blocking(self.runtime, partial(unpacker.finish, reply.framed))

    def on_server(self, server: BaseUrl) -> None:
        """Note, for the audit record, the server that is about to be asked."""
        self._server = server

    def _keep(self, auditor: TransferAuditor | None, incoming: IncomingFile) -> None:
        if auditor is not None:
            auditor.before_keeping(self._server, incoming.header())
        before = self._output.keep(incoming)
        self.kept.append(KeptFile(before or incoming.header(), new=before is None))

    def _end(self, files: PartFiles, auditor: TransferAuditor | None, outcome: int, description: str) -> None:
        try:
            files.close()
        finally:
            if auditor is not None:
                auditor.ended(self._server, outcome, description)


class PendingRequests(Protocol):
    """The requests of one retrieval that are still to be made.

    Each request that `take` returns must be reported to `ended`, which may queue others in its place.
    """

    @property
    def may_grow(self) -> bool:
        """Whether `take` may have more later, since a running request can turn into many."""

    def take(self) -> WantedInstances | None:
        """Return the next request, or None if there is none for now."""

    def ended(self, wanted: WantedInstances, error: TransferFailed | None, request_id: str) -> None: ...

    def stop(self) -> None: ...

    def failures(self) -> tuple[str, ...]:
        """Return a line for each failure that later requests did not make up for."""


class RetrieveProtocol(Protocol):
    """A way to retrieve: which requests to make, and how to make one."""

    def queue(self, wanted: Sequence[WantedInstances], have: Container[InstanceKey]) -> PendingRequests:
        """Plan the requests for what `have` lacks. That is the caller's, and grows as instances arrive."""

    def transfer(
        self, runtime: Runtime, servers: AllowedServers, output: OutputFolder, wanted: WantedInstances
    ) -> Transfer: ...

    def transaction(self, wanted: WantedInstances, at_gateway: bool) -> str:
        """The IHE transaction of a request, such as "RAD-160", for its audit record."""


class TransferRecorder(Protocol):
    """The maker of each transfer's auditor."""

    def auditor(
        self, clock: IReactorTime, protocol: RetrieveProtocol, wanted: WantedInstances, request_id: str
    ) -> TransferAuditor:
        """Raises ConsumerError if the transfer could not be recorded."""
