"""Front: reading, checking and dispatching the requests to a listener's `soap_path`."""

from urllib.parse import urlsplit

from twisted.logger import Logger

from xcwado.audit.spool import SpoolFull
from xcwado.auth import access
from xcwado.config.settings import REPLIES
from xcwado.dicomweb.links import follow
from xcwado.dicomweb.uri import Resource
from xcwado.gateway.context import RequestContext
from xcwado.net.channel import Request
from xcwado.refusal import Refusal, place_of, unavailable
from xcwado.xds.soap.envelope import (
    PLAIN_TYPE,
    Addressing,
    EnvelopeReader,
    SoapFault,
    fault_envelope,
    new_message_id,
)
from xcwado.xds.soap.mtom import MessageReader
from xcwado.xds.soap.names import ANONYMOUS, RAD_69, RAD_75
from xcwado.xds.soap.retrieve_request import RetrieveRequestReader
from xcwado.xds.soap.wsdl import wsdl
from xcwado.xds.xcai.backend_async import IncomingResponse
from xcwado.xds.xcai.front_job import RetrieveJob, make_plan
from xcwado.xds.xcai.front_response import AsyncResponse, MtomResponse, ResponseAddressing
from xcwado.xds.xcai.services import XcaiServices

log = Logger("xcwado")


def _path(request: Request) -> str:
    path = request.path.decode("latin-1")
    if not path.startswith("/"):  # the absolute form
        path = "/" + path.partition("://")[2].partition("/")[2]
    return path.removesuffix("/")


class XcaiFront:
    """The front that answers RAD-69 on an initiating gateway, and RAD-75 on a responding one.

    It also serves the WSDL, and hands the responses that peers post to this node's own asynchronous calls to
    the backend. Every refusal is a SOAP fault.
    """

    def __init__(self, soap_path: str, services: XcaiServices) -> None:
        self._paths, self._services = (soap_path, soap_path + REPLIES), services

    def handles(self, request: Request) -> bool:
        return _path(request) in self._paths

    def serve(self, context: RequestContext) -> None:
        _RequestHandler(context, self._services).begin()


class _RequestHandler:
    """One HTTP request to the front, until it is refused or a response object takes it over."""

    _message: MessageReader

    def __init__(self, context: RequestContext, services: XcaiServices) -> None:
        self._context, self._services = context, services
        self._listener, self._settings = context.config.listener, context.config.settings
        self._transaction = RAD_69 if self._listener.role == "initiating" else RAD_75
        self._body = RetrieveRequestReader(self._settings.limits.soap_instances)
        self._envelope = EnvelopeReader(self._body, self._settings.limits)
        self._size = 0
        addressing = self._envelope.addressing
        context.exchange.format_refusal = lambda refusal, request_id: (
            PLAIN_TYPE,
            fault_envelope(refusal, request_id, addressing.message_id),
        )

    def begin(self) -> None:
        context, request = self._context, self._context.request
        try:
            if refusal := context.denial or request.fault:
                raise refusal
            context.check_version()
            is_response = _path(request) != self._listener.soap_path
            if request.method == b"GET" and request.uri.lower().endswith(b"?wsdl") and not is_response:
                self._send_wsdl()
            elif request.method != b"POST":
                raise Refusal(
                    405, "only POST is allowed here, and GET with ?wsdl", headers=[(b"Allow", b"POST")]
                )
            elif request.fields.get(b"content-encoding", [b"identity"])[0].lower() != b"identity":
                raise SoapFault("a request with a Content-Encoding is not supported")
            elif is_response:
                IncomingResponse(context, self._services.async_calls, self._refuse).upload.start()
            else:
                self._read_body()
        except Exception as error:  # noqa: BLE001 - every error must end in a reply
            self._refuse(error)

    def _send_wsdl(self) -> None:
        origin = urlsplit(self._context.public_url).netloc
        address = f"https://{origin}{self._listener.soap_path}"
        self._context.exchange.respond(
            200, [(b"Content-Type", b"text/xml; charset=utf-8")], wsdl(self._transaction, address)
        )

    def _read_body(self) -> None:
        request, limits = self._context.request, self._settings.limits
        access.check_resource(Resource("instances", ""), self._listener)
        content_type = request.fields.get(b"content-type", [b""])[0]
        self._message = MessageReader(content_type, self._envelope, None, limits)
        self._check_size(int(request.fields.get(b"content-length", [b""])[0].lstrip(b"0") or 0))
        request.read_body(self).start()

    def _check_size(self, size: int) -> None:
        if size > self._settings.limits.soap_bytes:
            raise SoapFault(f"the request is larger than {self._settings.limits.soap_bytes} bytes")

    def body_received(self, data: bytes, last: bool) -> None:
        try:
            self._size += len(data)
            self._check_size(self._size)
            try:
                self._message.feed(data, last)
            finally:  # a wrong action explains whatever is wrong with the body
                if self._envelope.in_body:
                    self._check_action(self._envelope.addressing)
            if last:
                self._envelope.close()
                self._body.finish()
                self._accept(self._envelope.addressing)
        except Exception as error:  # noqa: BLE001 - every error must end in a reply
            self._refuse(error)

    def body_failed(self, refusal: Refusal) -> None:
        self._refuse(refusal)

    def _check_action(self, addressing: Addressing) -> None:
        expected = self._transaction
        if not addressing.action:
            raise SoapFault("the request has no wsa:Action", subcode="MessageAddressingHeaderRequired")
        if addressing.action != expected.action:
            cause = f"the action is not {expected.code}'s, which is the only one here: {expected.action}"
            raise SoapFault(cause, subcode="ActionNotSupported")

    def _accept(self, addressing: Addressing) -> None:
        context, exchange = self._context, self._context.exchange
        context.check_loop_and_shutdown()
        is_async = addressing.reply_to not in ("", ANONYMOUS)
        allowed = follow(addressing.reply_to, "", self._listener.reply_to) if is_async else None
        if is_async:
            self._check_async(addressing, allowed is not None)
        plan = make_plan(self._body.documents, self._listener, self._settings)
        self._body.documents = {}
        routes = [f"{kind}:{name}" for kind, name in plan.by_backend]
        exchange.route = "several" if len(routes) > 1 else "".join(routes) or exchange.route
        job = RetrieveJob(context, self._services.staging, plan, self._body.syntaxes)
        response_addressing = ResponseAddressing(self._transaction, new_message_id(), addressing.message_id)
        if allowed is None:
            MtomResponse(context, exchange, job, response_addressing).relay()
        else:
            exchange.respond(202)
            response_addressing = response_addressing._replace(to=addressing.reply_to)
            AsyncResponse(context, self._services, job, response_addressing, *allowed).start()

    def _check_async(self, addressing: Addressing, allowed: bool) -> None:
        if not allowed:
            cause = f"the ReplyTo address is not one that {self._listener.role}.reply_to allows"
            raise SoapFault(cause, subcode="InvalidAddressingHeader")
        if not addressing.message_id:
            raise SoapFault(
                "an asynchronous request needs a wsa:MessageID", subcode="MessageAddressingHeaderRequired"
            )
        if self._services.pending_replies >= self._settings.limits.pending_replies:
            raise unavailable("too many asynchronous requests are waiting for their answers")
        self._context.node.trail.reserve().release()  # better a fault now than a 202 and a fault later

    def _refuse(self, error: Exception) -> None:
        """End the request with a fault. Unless `error` is a `Refusal`, call this in its `except` block."""
        context = self._context
        self._envelope.close()
        if context.exchange.over:
            if not isinstance(error, Refusal):
                log.error(
                    "request {id} failed after its reply: {why}", id=context.request_id, why=place_of(error)
                )
            return
        try:
            if isinstance(error, Refusal):
                context.alert(error)
        except SpoolFull as full:
            error = full
        context.exchange.fail(error)
