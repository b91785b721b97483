"""Front: reading, checking and dispatching the requests to a listener's `soap_path`."""

from functools import partial
from urllib.parse import urlsplit

from twisted.logger import Logger

from xcwado.audit.spool import SpoolFull
from xcwado.auth import access
from xcwado.config.settings import REPLIES
from xcwado.dicomweb.uri import Resource
from xcwado.gateway.context import RequestContext
from xcwado.net.channel import Request
from xcwado.net.runtime import start_task
from xcwado.refusal import Refusal, place_of
from xcwado.xds.soap.addressing import Addressing, InvalidHeader
from xcwado.xds.soap.envelope import (
    PLAIN_TYPE,
    SOAP_11_TYPE,
    EnvelopeReader,
    SoapFault,
    fault_envelope,
    new_message_id,
    soap_11_mismatch_envelope,
)
from xcwado.xds.soap.mtom import MessageReader
from xcwado.xds.soap.names import ANONYMOUS, NONE
from xcwado.xds.soap.retrieve_request import RetrieveRequestReader
from xcwado.xds.soap.wsdl import wsdl
from xcwado.xds.xcai.backend_async import IncomingResponse
from xcwado.xds.xcai.front_accepted import AcceptedRequest, AttemptState, OwedFault, destination
from xcwado.xds.xcai.front_async import FirstAttempt
from xcwado.xds.xcai.front_job import RetrieveJob, RetrievePlan, make_plan
from xcwado.xds.xcai.front_response import TRANSACTIONS, MtomResponse, ResponseAddressing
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
        self._transaction = TRANSACTIONS[self._listener.role]
        self._is_response = _path(context.request) != self._listener.soap_path
        self._body = RetrieveRequestReader(self._settings.limits.soap_instances)
        self._envelope = EnvelopeReader(None if self._is_response else self._body, self._settings.limits)
        self._size = 0
        self._addressed = False  # the headers are read, and say validly where the response and a fault go
        self._storing = False
        context.exchange.format_refusal = partial(_format_fault, self._envelope)

    def begin(self) -> None:
        context, request = self._context, self._context.request
        try:
            if refusal := context.denial or request.fault:
                raise refusal
            context.check_version()
            names_wsdl = request.uri.lower().endswith(b"?wsdl") and not self._is_response
            if names_wsdl and request.method in (b"GET", b"HEAD"):
                self._send_wsdl()
            elif request.method != b"POST":
                allow = b"Allow", b"GET, HEAD, POST" if names_wsdl else b"POST"
                raise Refusal(405, "only POST is allowed here, and GET with ?wsdl", headers=[allow])
            elif request.fields.get(b"content-encoding", [b"identity"])[0].lower() != b"identity":
                raise SoapFault("a request with a Content-Encoding is not supported", status=415)
            elif self._is_response:
                IncomingResponse(context, self._services, self._envelope, self._refuse).upload.start()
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
        if self._storing:
            return
        try:
            self._size += len(data)
            self._check_size(self._size)
            try:
                self._message.feed(data, last)
            finally:  # a wrong header explains whatever is wrong with the body
                if self._envelope.in_body and not self._addressed:
                    self._check_addressing(self._envelope.addressing)
            if last:
                self._envelope.close()
                self._body.finish()
                self._accept(self._envelope.addressing)
        except Exception as error:  # noqa: BLE001 - every error must end in a reply
            self._refuse(error)

    def body_failed(self, refusal: Refusal) -> None:
        if not self._storing:
            self._refuse(refusal)

    def _check_addressing(self, addressing: Addressing) -> None:
        listener, expected = self._listener, self._transaction
        if addressing.invalid is not None:
            raise SoapFault.invalid_header(addressing.invalid)
        if addressing.reply_to.is_url:
            if destination(addressing.reply_to, listener) is None:
                code = "InvalidAddress" if listener.reply_to else "OnlyAnonymousAddressSupported"
                cause = f"the ReplyTo address is not one that {listener.role}.reply_to allows"
                raise SoapFault.invalid_header(InvalidHeader("ReplyTo", code, cause))
            if not addressing.message_id:
                raise SoapFault.missing_header("MessageID", "an asynchronous request needs a wsa:MessageID")
        self._addressed = True
        if not addressing.action:
            raise SoapFault.missing_header("Action", "the request has no wsa:Action")
        if addressing.action != expected.action:
            cause = f"the action is not {expected.code}'s, which is the only one here: {expected.action}"
            raise SoapFault.unsupported_action(addressing.action, cause)

    def _accept(self, addressing: Addressing) -> None:
        context, exchange, reply_to = self._context, self._context.exchange, addressing.reply_to
        context.check_loop_and_shutdown()
        plan = make_plan(self._body.documents, self._listener, self._settings)
        exchange.route = plan.route
        if reply_to.is_url:
            context.node.trail.reserve().release()  # better a fault now than a 202 and a fault later
            self._store(plan, None)
        elif reply_to.address == NONE:  # the response would be discarded, so nothing is retrieved
            exchange.respond(202)
        else:
            # A streamed retrieval that fails is a fault on this connection. A staged one reports errors.
            may_stream = addressing.fault_endpoint.address == ANONYMOUS
            job = RetrieveJob(context, self._services.staging, plan, self._body.syntaxes, may_stream)
            response = ResponseAddressing(
                self._transaction, new_message_id(), addressing.message_id, reply_to
            )
            MtomResponse(context, exchange, job, response).relay()
        self._body.documents = {}

    def _store(self, plan: RetrievePlan | None, fault: OwedFault | None) -> None:
        """Store the request with what it is owed, and only then send the 202."""
        context, addressing = self._context, self._envelope.addressing
        pending = self._services.pending_replies
        request = AcceptedRequest(
            request_id=context.request_id,
            accepted=context.node.trail.now(),
            role=self._listener.role,
            caller=context.caller,
            hops=context.hops,
            header_names=frozenset(name.decode("latin-1") for name in context.fields),
            message_id=addressing.message_id,
            response_id=new_message_id(),
            reply_to=addressing.reply_to,
            fault_to=addressing.fault_to,
            documents=list(self._body.documents) if plan else [],
            syntaxes=self._body.syntaxes,
            scopes=tuple(self._listener.tokens.scopes) if self._listener.tokens else (),
        )

        async def store() -> None:
            state = AttemptState(running=True, fault=fault)
            try:
                owned = await pending.store.add(request, state, self._settings.limits)
            except Refusal:
                if fault is None:
                    raise
                if not context.exchange.over:  # it has had its alert
                    context.exchange.refuse(fault.as_refusal())
                return
            try:
                if not context.exchange.over:  # a caller who did not wait for the 202 is answered too
                    context.exchange.respond(202)
            finally:
                pending.answer(owned, FirstAttempt(context.config, context.fields, plan))

        self._storing = True
        start_task(store(), self._refuse)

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
        if not (isinstance(error, SoapFault) and self._send_elsewhere(error)):
            context.exchange.fail(error)

    def _send_elsewhere(self, fault: SoapFault) -> bool:
        """See to a fault about the message that is not for this connection. Return False if it is."""
        addressing = self._envelope.addressing
        if not self._addressed:
            return False
        if addressing.fault_endpoint.address == NONE:
            self._context.exchange.respond(202)
        elif addressing.message_id and destination(addressing.fault_endpoint, self._listener):
            self._store(None, OwedFault.of(fault))
        else:
            return False
        return True


def _format_fault(envelope: EnvelopeReader, refusal: Refusal, request_id: str) -> tuple[bytes, bytes]:
    """Return the Content-Type and body of a fault that goes back on the request's own connection."""
    if envelope.is_soap_11:
        return SOAP_11_TYPE, soap_11_mismatch_envelope(refusal, request_id)
    addressing = envelope.addressing
    anonymous = (e for e in (addressing.fault_to, addressing.reply_to) if e and e.address == ANONYMOUS)
    parameters = next((endpoint.parameters for endpoint in anonymous), "")
    return PLAIN_TYPE, fault_envelope(refusal, request_id, addressing.message_id, extra_headers=parameters)
