"""One request, from asking to the files on disk."""

import contextlib
import secrets
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

from twisted.internet.defer import CancelledError

from xcwado.audit.events import MINOR_FAILURE, SERIOUS_FAILURE, SUCCESS
from xcwado.config.settings import BaseUrl, Limits
from xcwado.consumer.client import ConsumerClient
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.plan import WantedInstances
from xcwado.consumer.store import IncomingFile, OutputFolder, key_of
from xcwado.consumer.unpacking import Unpacker
from xcwado.consumer.waiting import blocking
from xcwado.dicom.header import Header
from xcwado.net.runtime import Runtime


class Arrival(NamedTuple):
    header: Header  # of the file that is now in the folder
    new: bool


class TransferAuditor(Protocol):
    """Records one transfer. Both are called in a thread, and raise ConsumerError if they cannot."""

    def keeping(self, server: BaseUrl, header: Header) -> None:
        """The instance is kept only if this returns."""

    def ended(self, server: BaseUrl, outcome: int, description: str) -> None: ...


class Transfer:
    _server: BaseUrl  # the last that was asked

    def __init__(
        self, runtime: Runtime, store: OutputFolder, limits: Limits, wanted: WantedInstances
    ) -> None:
        self.request_id = secrets.token_hex(8)
        self.arrivals: list[Arrival] = []
        self._runtime = runtime
        self._store = store
        self._limits = limits
        self._wanted = wanted

    async def run(
        self, client: ConsumerClient, auditor: TransferAuditor | None, moved: Callable[[int], None]
    ) -> None:
        """`moved` is told of each read's size. Raises TransferFailed, ConsumerError and OSError."""
        unpacker = Unpacker(self._store, self._limits, partial(self._keep, auditor))
        ending = SERIOUS_FAILURE, "the consumer could not keep an instance"
        try:
            partial_content = await self._fetch(client, unpacker, moved)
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
            await blocking(self._runtime, partial(self._end, unpacker, auditor, *ending))

    async def _fetch(self, client: ConsumerClient, unpacker: Unpacker, moved: Callable[[int], None]) -> bool:
        ask, runtime = self._wanted.ask, self._runtime
        with contextlib.closing(await client.get(ask.target, self.request_id, self._asking)) as reply:
            await blocking(runtime, partial(unpacker.begin, reply.header("Content-Type"), reply.gzipped))
            while data := await reply.read():
                await blocking(runtime, partial(unpacker.feed, data))
                moved(len(data))
            await blocking(runtime, partial(unpacker.finish, reply.framed))
        partial_content = reply.status == 206 or reply.incomplete
        # With a list of instances, that list tells what is lacking. Without, only these do.
        if not self._wanted.instances:
            if partial_content:
                cause = f"the source sent only some of the instances ({reply.status})"
                raise TransferFailed(cause, status=reply.status)
            keys = (key_of(arrival.header) for arrival in self.arrivals)
            came, counted = len({key.instance for key in keys if ask.covers(key)}), self._wanted.counted
            if not came:
                raise TransferFailed("the reply held none of its instances")
            if came < counted:
                cause = f"the reply held {came:,} of the {counted:,} instances that the search counted"
                raise TransferFailed(cause, status=reply.status)
        return partial_content

    def _asking(self, server: BaseUrl) -> None:
        self._server = server

    def _keep(self, auditor: TransferAuditor | None, incoming: IncomingFile) -> None:
        if auditor is not None:
            auditor.keeping(self._server, incoming.header())
        before = self._store.keep(incoming)
        self.arrivals.append(Arrival(before or incoming.header(), new=before is None))

    def _end(
        self, unpacker: Unpacker, auditor: TransferAuditor | None, outcome: int, description: str
    ) -> None:
        try:
            unpacker.close()
        finally:
            if auditor is not None:
                auditor.ended(self._server, outcome, description)
