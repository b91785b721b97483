"""One RAD-69 request, and the comparison of what came with what it named."""

import contextlib
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from functools import partial

from xcwado.backends.base import InstanceRef
from xcwado.consumer.client import AllowedServers, ConsumerClient, StreamedReply
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.plan import InstanceKey, WantedInstances
from xcwado.consumer.rad69.batches import Absence, BatchFailed, BatchQueue, DocumentsLacking
from xcwado.consumer.rad69.fault import read_fault
from xcwado.consumer.rad69.response import QuotingResponseReader, SoapUnpacker
from xcwado.consumer.store import OutputFolder, key_of
from xcwado.consumer.transfer import Transfer
from xcwado.consumer.unpacking import PartFiles
from xcwado.dicom.syntaxes import EVERY_SYNTAX
from xcwado.net.runtime import Runtime
from xcwado.text import printable
from xcwado.xds.soap.envelope import EnvelopeReader, new_message_id
from xcwado.xds.soap.mtom import request_framing
from xcwado.xds.soap.names import RAD_69, SOAP_XML
from xcwado.xds.soap.retrieve_request import request_body

DEFAULT_DOCUMENTS = 100
MAX_DOCUMENTS = 1000  # a request is held whole, at about 300 bytes for each

_ACCEPT = f"multipart/related, {SOAP_XML}"
_MAY_MEAN_TOO_MANY = (400, 413, 500)  # SOAP faults come as 400 and 500


@dataclass(frozen=True)
class Rad69Protocol:
    """The RetrieveProtocol of RAD-69. Everything that it is to fetch must list its instances.

    RAD-69 has no wildcard for transfer syntaxes, so the default names all that hold pixel data. It leaves out
    JPIP, for which a source would replace the pixels with a link.
    """

    documents_per_request: int = DEFAULT_DOCUMENTS
    syntaxes: Sequence[str] = EVERY_SYNTAX

    def queue(self, wanted: Sequence[WantedInstances], have: Container[InstanceKey]) -> BatchQueue:
        return BatchQueue(wanted, have, self.documents_per_request)

    def transfer(
        self, runtime: Runtime, servers: AllowedServers, output: OutputFolder, wanted: WantedInstances
    ) -> Transfer:
        return _Rad69Transfer(runtime, servers, output, wanted, self.syntaxes)

    def transaction(self, wanted: WantedInstances, at_gateway: bool) -> str:
        return RAD_69.code


class _Rad69Transfer(Transfer):
    def __init__(
        self,
        runtime: Runtime,
        servers: AllowedServers,
        output: OutputFolder,
        wanted: WantedInstances,
        syntaxes: Sequence[str],
    ) -> None:
        super().__init__(runtime, servers, output, wanted)
        self._syntaxes = syntaxes
        self._message_id = new_message_id()

    async def fetch(self, client: ConsumerClient, files: PartFiles, on_read: Callable[[int], None]) -> bool:
        with contextlib.closing(await self._post(client)) as reply:
            name, limits = self.servers.name, self.servers.limits
            unpacker = SoapUnpacker(
                files, reply, frozenset(self.wanted.instances), self._message_id, name, limits
            )
            body = unpacker.response
            try:
                await self.unpack(reply, unpacker, on_read)
            except TransferFailed as error:
                # A gateway can only cut its reply off when it learns too late that one instance fails.
                if not body.status:
                    raise
                raise BatchFailed(str(error)) from None
            finally:
                unpacker.close()
                self.warnings += [*body.warning_lines, *self._syntax_warnings()]
        self._compare(body, files)
        return False

    async def _post(self, client: ConsumerClient) -> StreamedReply:
        request = self.wanted.request
        documents = [InstanceRef(request.community, request.location, *key) for key in self.wanted.keys]
        content_type, before, after = request_framing(RAD_69, self._message_id, str(self.servers.gateway))
        body = before + "".join(request_body(documents, self._syntaxes)).encode() + after
        fault = EnvelopeReader(None, self.servers.limits)
        explain = partial(read_fault, envelope=fault, limits=self.servers.limits)
        try:
            return await client.post(body, content_type, self.request_id, self.on_server, _ACCEPT, explain)
        except TransferFailed as error:
            if error.status in _MAY_MEAN_TOO_MANY and not fault.blames_envelope:
                raise BatchFailed(str(error), status=error.status) from None
            raise
        finally:
            fault.close()

    def _syntax_warnings(self) -> list[str]:
        came = dict.fromkeys(file.header.transfer_syntax for file in self.kept if file.new)
        return [
            f"{self.wanted.request} came in the transfer syntax {printable(uid, 64)}, which was not asked for"
            for uid in came
            if uid and uid not in self._syntaxes
        ]

    def _compare(self, body: QuotingResponseReader, files: PartFiles) -> None:
        """Raise DocumentsLacking unless every instance came. The status is no proof: peers hide failures."""
        asked, came = self.wanted.keys, {key_of(file.header) for file in self.kept}
        lacking = {key.instance for key in asked if key not in came}
        self.warnings += [
            f"instance {u}: {text}" for u, text in body.errors_by_uid.items() if u not in lacking
        ]
        if not lacking:
            self.warnings += filter(None, (*body.other_errors, files.problem))
            return
        strays = {key.instance for key in came.difference(asked)}

        def absence(uid: str) -> Absence:
            if uid in strays:
                return Absence("its document belongs to another study or series", final=True)
            if uid not in body.listed or uid in body.errors_by_uid:
                return body.absence_of(uid)
            if strays:
                return Absence("its document has another SOP Instance UID", final=True)
            return Absence(files.problem or "the response lists it, but holds no such document", final=True)

        absences = {key.instance: absence(key.instance) for key in asked if key.instance in lacking}
        raise DocumentsLacking(absences, len(asked), may_mean_too_many=body.may_mean_too_many)
