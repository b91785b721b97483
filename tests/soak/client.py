"""A consumer on the standard library's HTTP client, which notes exactly what it was given."""

import http.client
import time
import uuid
from dataclasses import dataclass
from urllib.parse import urlsplit

from tests.soak.archive import JSON, OCTETS, PNG, XML
from tests.soak.content import Content, examine
from tests.soak.plan import Plan
from tests.soak.routes import SOAP
from tests.soak.server import reset_on_close
from tests.support import soap
from tests.support.xds import DOMAIN

SOAP_PATH = "/xcai"
_PATIENCE_SECONDS = 60
_TRICKLES, _TRICKLE_BYTES, _TRICKLE_SECONDS = 25, 512, 0.02
_FAILURES = (OSError, http.client.HTTPException)
NOTHING_POSTED = "no answer was posted"
_WITH_CONTENT = (200, 204, 206)
_ACCEPT = {
    "zip": "application/zip",
    "metadata": JSON,
    "metadata-xml": f'multipart/related; type="{XML}"',
    "frames": f'multipart/related; type="{OCTETS}"',
    "bulkdata": f'multipart/related; type="{OCTETS}"',
    "rendered": PNG,
    "thumbnail": PNG,
    "search": JSON,
}


@dataclass(frozen=True, slots=True)
class Seen:
    """How one request went. The fields from `closed` to `patients` are its reply's `Content`."""

    plan: Plan
    began: float = 0  # by the clock that dates the records
    ended: float = 0
    status: int = 0  # 0: no reply
    size: int = 0
    framed: bool = False  # the HTTP message ended in good order
    closed: bool = False
    sound: bool = False
    exact: bool = False
    admitted: bool = False
    patients: tuple[str, ...] = ()
    fault: str = ""  # what the client really did
    text: str = ""  # a refusal, or the error
    visit_began: float = 0

    @property
    def id(self):
        return self.plan.id

    @property
    def study(self):
        return self.plan.study

    @property
    def answered(self):
        return self.status in _WITH_CONTENT

    @property
    def whole(self):
        """Whether it is all that can be had. A first frame alone must say that it is no more."""
        right = (206, True) if self.plan.first_frame_only else (200, False)
        return (self.status, self.admitted) == right and self.framed and self.exact


class Client:
    """One kept-alive connection. `url` is what comes before /studies; `receiver` is for asynchronous SOAP."""

    def __init__(self, url, context, source_host="127.0.0.1", receiver=None):
        parts = urlsplit(url)
        self.path = parts.path  # it may be changed, for another route through the same listener
        self.receiver = receiver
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
        began, kept = time.time(), self._connection.sock is not None
        method, target, body, headers = self._post(plan) if plan.kind in SOAP else self._get(plan)
        try:
            self._connection.request(method, target, body, headers | {"X-Request-Id": plan.id})
            sock = self._connection.sock
            return Transfer(self, plan, began, sock, self._connection.getresponse())
        except _FAILURES as error:
            self.close()
            # As any HTTP client does, since a server may close an idle connection at any time.
            return self.begin(plan) if kept else Transfer(self, plan, began, error=repr(error))

    def _get(self, plan):
        target, headers = self.path + plan.path, {"Accept-Encoding": "gzip"} if plan.gzip else {}
        if plan.kind == "search" and plan.route.front == "xds":
            target += f"&IssuerOfPatientID={DOMAIN}"
        if plan.kind == "rendered" and not (plan.instance and plan.route.archive_renders):
            headers["Accept"] = f'multipart/related; type="{PNG}"'
        elif plan.kind in _ACCEPT:
            headers["Accept"] = _ACCEPT[plan.kind]
        return "GET", target, None, headers

    def _post(self, plan):
        home, location = f"urn:oid:{plan.route.gateways[-1]}", plan.route.location
        wishes = [soap.Wish(i.uid, home, location, i.study, i.series) for i in plan.instances]
        addressing = f"<wsa:MessageID>{uuid.uuid4().urn}</wsa:MessageID>"
        if plan.kind == "soap-async":
            addressing += (
                f"<wsa:ReplyTo><wsa:Address>{self.receiver.expect(plan)}</wsa:Address></wsa:ReplyTo>"
            )
        body = soap.packed(soap.envelope(soap.RAD_69, soap.asking(wishes), addressing))
        return "POST", SOAP_PATH, body, {"Content-Type": soap.MTOM}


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
        if self.status == 202:
            return self._posted()
        headers = self._response and self._response.headers
        return self._seen(self.status, headers, bytes(self._body), self._framed, fault)

    def _posted(self):
        posted = self._client.receiver.collect(self._plan)
        if posted is None:
            self._error = NOTHING_POSTED
            return self._seen(0, None, b"", False, "")
        status = 200 if posted.headers.get_boundary() else 500  # only a fault is not MTOM
        return self._seen(status, posted.headers, posted.body, posted.framed, "vanish" * posted.vanished)

    def _seen(self, status, headers, body, framed, fault):
        ended, answered = time.time(), status in _WITH_CONTENT
        content = examine(self._plan, status, headers, body) if answered else Content()
        text = self._error or ("" if answered else body.decode(errors="replace").partition("\n")[0][-300:])
        return Seen(self._plan, self._began, ended, status, len(body), framed, *content, fault, text)
