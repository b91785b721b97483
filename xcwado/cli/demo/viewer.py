"""The demo's consumer: retrieves a study with treq, and streams each instance to a file."""

import contextlib
import secrets
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from twisted.internet import defer
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from twisted.web.client import RequestTransmissionFailed, ResponseDone, ResponseFailed
from twisted.web.http_headers import Headers

from xcwado.cli.demo.plan import Study
from xcwado.cli.demo.workspace import Workspace
from xcwado.config.settings import Limits
from xcwado.dicomweb.media import parse_media_type
from xcwado.dicomweb.multipart import MultipartError, MultipartReader, PartHeaders
from xcwado.net.connect import LinkError
from xcwado.net.endpoint import SideClient, link_error
from xcwado.net.runtime import Runtime

ACCEPT = 'multipart/related; type="application/dicom"; transfer-syntax=*'
_PATIENCE_SECONDS = 60


@dataclass
class Retrieval:
    study: Study
    request_id: str
    files: list[Path] = field(default_factory=list)
    size: int = 0
    failure: str = ""


class _Body(Protocol):
    """Hands over a body piece by piece, and reads no more until each has been dealt with."""

    transport: Any

    def __init__(self, runtime: Runtime) -> None:
        self._clock = runtime.clock
        self._pieces: defer.DeferredQueue[bytes | BaseException] = defer.DeferredQueue()

    def dataReceived(self, data: bytes) -> None:
        if data:
            self.transport.pauseProducing()
            self._pieces.put(data)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._pieces.put(reason.value or ResponseFailed([reason]))

    async def read(self) -> bytes:
        """Empty at the end of a whole body."""
        if not self._pieces.pending:
            self.transport.resumeProducing()
        piece = await self._pieces.get().addTimeout(_PATIENCE_SECONDS, self._clock)
        if isinstance(piece, ResponseDone):
            return b""
        if isinstance(piece, BaseException):
            raise piece
        return piece


class _Files:
    """Writes each part to a file of its own. Blocking."""

    _file: BinaryIO

    def __init__(self, workspace: Workspace, retrieval: Retrieval) -> None:
        self._workspace, self._retrieval = workspace, retrieval
        self.open = contextlib.ExitStack()

    def part_began(self, headers: PartHeaders) -> None:
        study, files = self._retrieval.study, self._retrieval.files
        name = f"retrieved/{study.community.stem}/{study.patient_id}/{len(files) + 1}.dcm"
        files.append(self._workspace.claim(name))
        self._file = self.open.enter_context(files[-1].open("wb"))

    def part_data(self, data: bytes, start: int, end: int) -> None:
        self._retrieval.size += self._file.write(memoryview(data)[start:end])

    def part_ended(self) -> None:
        self.open.close()


async def retrieve(
    runtime: Runtime, client: SideClient, base_url: str, study: Study, workspace: Workspace
) -> Retrieval:
    retrieval = Retrieval(study, secrets.token_hex(8))
    headers = Headers({"Accept": [ACCEPT], "X-Request-Id": [retrieval.request_id]})
    try:
        asking = client.http.get(study.url(base_url), headers=headers, unbuffered=True, allow_redirects=False)
        response = await asking.addTimeout(_PATIENCE_SECONDS, runtime.clock)
        body = _Body(runtime)
        response.deliverBody(body)
        if response.code != 200:
            cause = (await body.read()).partition(b"\n")[0] if response.code >= 400 else b""
            retrieval.failure = (
                f"the gateway answered {response.code} {cause.decode(errors='replace')}".strip()
            )
            body.transport.stopProducing()
            return retrieval
        media = parse_media_type(response.headers.getRawHeaders("Content-Type", [""])[0])
        reader = MultipartReader(media.parameters.get("boundary", "").encode(), Limits().part_header_bytes)
        files = _Files(workspace, retrieval)
        with files.open:
            while data := await body.read():
                await runtime.in_thread(partial(reader.feed, data, files))
            await runtime.in_thread(partial(reader.finish, files))
    except MultipartError as error:
        retrieval.failure = f"the reply is not whole: {error}"
    except (LinkError, ResponseFailed, RequestTransmissionFailed) as error:
        retrieval.failure = f"the transfer failed: {link_error(error)}"
    except defer.TimeoutError:
        retrieval.failure = f"the gateway sent nothing for {_PATIENCE_SECONDS} s"
    return retrieval
