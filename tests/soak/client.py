"""A consumer on the standard library's HTTP client, which notes exactly what it was given."""

import http.client
import time
from dataclasses import dataclass
from urllib.parse import urlsplit

from tests.soak.source import reset_on_close
from tests.soak.studies import BOUNDARY, CLOSING, study
from tests.support.dicom import split

_PATIENCE_SECONDS = 60
_TRICKLES, _TRICKLE_BYTES, _TRICKLE_SECONDS = 25, 512, 0.02
_FAILURES = (OSError, http.client.HTTPException)


@dataclass(frozen=True)
class Seen:
    id: str
    study: int
    began: float = 0
    ended: float = 0
    status: int = 0  # 0: no reply
    size: int = 0
    framed: bool = False  # the HTTP message ended in good order
    closed: bool = False  # it holds the closing delimiter
    exact: bool = False  # its parts are the study's instances, byte for byte
    patients: tuple[str, ...] = ()  # whose ids are in the bytes
    fault: str = ""  # what the client really did
    text: str = ""  # a refusal, or the error

    @property
    def whole(self):
        return self.status == 200 and self.framed and self.closed and self.exact


class Client:
    """One kept-alive connection. `url` is what comes before /studies."""

    def __init__(self, url, context, source_host="127.0.0.1"):
        parts = urlsplit(url)
        self._path = parts.path
        self._connection = http.client.HTTPSConnection(
            parts.hostname,
            parts.port,
            context=context,
            timeout=_PATIENCE_SECONDS,
            source_address=(source_host, 0),
        )

    def close(self):
        self._connection.close()

    def retrieve(self, plan):
        return self.begin(plan).finish()

    def begin(self, plan):
        """Returns once the reply's head is there, or the request has failed."""
        if plan.reconnect:
            self.close()
        began, kept = time.monotonic(), self._connection.sock is not None
        target = f"{self._path}/studies/{study(plan.study).uid}"
        try:
            self._connection.request("GET", target, headers={"X-Request-Id": plan.id})
            sock = self._connection.sock
            return Transfer(self, plan, began, sock, self._connection.getresponse())
        except _FAILURES as error:
            self.close()
            # As any HTTP client does, since a server may close an idle connection at any time.
            return self.begin(plan) if kept else Transfer(self, plan, began, error=repr(error))


class Transfer:
    def __init__(self, client, plan, began, sock=None, response=None, error=""):
        self._client, self._plan, self._began = client, plan, began
        self._socket, self._response, self._error = sock, response, error
        self.status = response.status if response else 0
        self._body = bytearray()
        self._framed = False

    def read(self, size=None):
        """Until `size` bytes of the body have come in all, or it has ended."""
        while not (self._framed or self._error) and (size is None or len(self._body) < size):
            try:
                data = self._response.read1(1 << 20 if size is None else size - len(self._body))
            except _FAILURES as error:
                self._error = repr(error)
                break
            self._body += data
            if not data and self._response.length:
                self._error = "shorter than its Content-Length"
            elif not data:
                self._framed = True
        return self

    def _misbehave(self):
        """Returns the fault, if the transfer lasted long enough for it."""
        fault = self._plan.fault
        if self.status != 200 or fault not in ("vanish", "trickle"):
            return ""
        for _ in range(_TRICKLES if fault == "trickle" else 0):
            self.read(len(self._body) + _TRICKLE_BYTES)
            time.sleep(_TRICKLE_SECONDS)
        if fault == "vanish":
            self.read(self._plan.at)
            if self._framed or self._error:
                return ""
            reset_on_close(self._socket)
            self._error = "vanished"
        return fault

    def finish(self):
        fault = self._misbehave()
        self.read()
        if self._response:
            self._response.close()
        if not self._framed:
            self._client.close()
        body, wanted = bytes(self._body), study(self._plan.study)
        return Seen(
            self._plan.id,
            self._plan.study,
            self._began,
            time.monotonic(),
            self.status,
            len(body),
            self._framed,
            CLOSING in body,
            _payloads(body) == wanted.payloads,
            tuple(patient for patient in wanted.patients if patient.encode() in body),
            fault,
            self._error or ("" if self.status == 200 else body.decode(errors="replace").partition("\n")[0]),
        )


def _payloads(body):
    try:
        return tuple(payload for _, payload in split(body, BOUNDARY))
    except (AssertionError, ValueError):
        return None
