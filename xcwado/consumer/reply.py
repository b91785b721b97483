"""A reply whose body is read at the pace of its reader."""

import contextlib
from typing import Any

from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from twisted.web.client import ResponseDone
from twisted.web.http import PotentialDataLoss

from xcwado.consumer.finding.iti67 import FHIR_JSON, cause_in
from xcwado.consumer.outcome import TransferFailed
from xcwado.dicomweb.warnings import INCOMPLETE_HEADER
from xcwado.net.runtime import Runtime, Signal
from xcwado.net.side_client import is_gzipped, link_error

_MAX_OUTCOME_BYTES = 64 * 1024


class Reply(Protocol):
    transport: Any

    def __init__(self, runtime: Runtime, url: str, response: Any, silence_seconds: float) -> None:
        """`response` is treq's, unbuffered."""
        self.url = url
        self.status: int = response.code
        self._headers = response.headers
        self._clock = runtime.clock
        self._silence_seconds = silence_seconds
        self._pieces: list[bytes] = []
        self._end: Failure | None = None
        self._changed = Signal()
        self.gzipped = is_gzipped(response)
        response.deliverBody(self)

    def header(self, name: str) -> str:
        return next(iter(self.headers(name)), "")

    def headers(self, name: str) -> list[str]:
        return [value.decode("latin-1").strip() for value in self._headers.getRawHeaders(name.encode(), [])]

    @property
    def incomplete(self) -> bool:
        """Whether a gateway has marked it as lacking something."""
        return bool(self.headers(INCOMPLETE_HEADER.decode()))

    @property
    def framed(self) -> bool:
        """Whether the body has ended where its length or its last chunk said."""
        return self._end is not None and isinstance(self._end.value, ResponseDone)

    async def read(self) -> bytes:
        """The next of the body, and nothing at its end. Raises TransferFailed."""
        if not self._pieces and self._end is None:
            self.transport.resumeProducing()
            await self._changed.wait_at_most(self._silence_seconds, self._clock)
        if self._pieces:
            pieces, self._pieces = self._pieces, []
            return b"".join(pieces)
        if self._end is None:
            raise TransferFailed(f"the transfer broke: nothing came for {self._silence_seconds:g} s")
        error = self._end.value
        if isinstance(error, Exception) and not isinstance(error, ResponseDone | PotentialDataLoss):
            raise TransferFailed(f"the transfer broke: {link_error(error)}")
        return b""

    async def cause(self) -> str:
        """The first line of a refusal, if it is plain text; or what its OperationOutcome says."""
        media = "" if self.gzipped else self.header("Content-Type").lower()
        with contextlib.suppress(TransferFailed):
            if media.startswith(FHIR_JSON):
                body = b""
                while len(body) < _MAX_OUTCOME_BYTES and (data := await self.read()):
                    body += data
                return cause_in(body[:_MAX_OUTCOME_BYTES])[:300]
            if media.startswith("text/plain"):
                return (await self.read())[:300].partition(b"\n")[0].decode(errors="replace").strip()
        return ""

    def close(self) -> None:
        """The connection is dropped, unless the body has ended."""
        if self._end is None:
            self.transport.stopProducing()

    def dataReceived(self, data: bytes) -> None:
        if data:
            self.transport.pauseProducing()
            self._pieces.append(data)
            self._changed.fire()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._end = reason
        self._changed.fire()
