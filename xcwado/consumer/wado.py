"""Retrieving by WADO-RS: RAD-160 from a gateway, and RAD-107 from a source."""

import contextlib
from collections.abc import Callable, Container, Sequence
from functools import partial

from xcwado.config import values
from xcwado.config.errors import Invalid
from xcwado.consumer.client import AllowedServers, ConsumerClient, StreamedReply
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.plan import InstanceKey, RequestQueue, WantedInstances, requests_for
from xcwado.consumer.store import OutputFolder, key_of
from xcwado.consumer.transfer import Transfer
from xcwado.consumer.unpacking import PartFiles, WadoUnpacker
from xcwado.consumer.waiting import run_blocking
from xcwado.net.runtime import Runtime
from xcwado.text import printable


class WadoProtocol:
    """The RetrieveProtocol of WADO-RS, which asks for whole series where it can."""

    def queue(self, wanted: Sequence[WantedInstances], have: Container[InstanceKey]) -> RequestQueue:
        return RequestQueue(requests_for(wanted, have), have)

    def transfer(
        self, runtime: Runtime, servers: AllowedServers, output: OutputFolder, wanted: WantedInstances
    ) -> Transfer:
        return _WadoTransfer(runtime, servers, output, wanted)

    def transaction(self, wanted: WantedInstances, at_gateway: bool) -> str:
        return "RAD-160" if wanted.request.community and at_gateway else "RAD-107"


class _WadoTransfer(Transfer):
    async def fetch(self, client: ConsumerClient, files: PartFiles, on_read: Callable[[int], None]) -> bool:
        with contextlib.closing(await self._get(client)) as reply:
            content_type, limits = reply.header("Content-Type"), self.servers.limits
            begin = partial(WadoUnpacker, files, reply.gzipped, content_type, limits)
            await self.unpack(reply, await run_blocking(self.runtime, begin), on_read)
        if files.problem:
            raise TransferFailed(files.problem)
        partial_content = reply.status == 206 or reply.incomplete
        # A list of instances shows what is lacking. Without one, only these checks can.
        if not self.wanted.instances:
            if partial_content:
                cause = f"the source sent only some of the instances ({reply.status})"
                raise TransferFailed(cause, status=reply.status)
            self._check_count(reply.status)
        return partial_content

    async def _get(self, client: ConsumerClient) -> StreamedReply:
        """Ask the gateway; or, for a search's result, its Retrieve URL if that is on an allowed server."""
        request = self.wanted.request
        if request.community or not request.retrieve_url:
            return await client.get(request.target, self.request_id, self.on_server)
        if found := self.servers.locate(request.retrieve_url):
            base, below = found
            target = below.rstrip("/") + request.target
            return await client.get(target, self.request_id, self.on_server, base=base)
        try:
            return await client.get(request.target, self.request_id, self.on_server)
        except TransferFailed as error:
            cause = f"{printable(str(error), 160)}; {self._remedy(request.retrieve_url)}"
            raise TransferFailed(cause, status=error.status, fatal=error.fatal) from None

    def _remedy(self, retrieve_url: str) -> str:
        try:
            source = printable(str(values.public_url(retrieve_url)), 150)
        except Invalid:
            return f"its Retrieve URL, {printable(retrieve_url, 150)}, is no https URL and cannot be called"
        return f"its Retrieve URL was not called, but {self.servers.others_option} {source} would allow that"

    def _check_count(self, status: int) -> None:
        request, counted = self.wanted.request, self.wanted.counted
        keys = (key_of(file.header) for file in self.kept)
        came = len({key.instance for key in keys if request.covers(key)})
        if not came:
            raise TransferFailed("the reply held none of its instances")
        if came < counted:
            cause = f"the reply held {came:,} of the {counted:,} instances that the search counted"
            raise TransferFailed(cause, status=status)
