"""Front: what is kept of an accepted asynchronous request, and its check under later settings. No I/O.

These values are stored as JSON, by field name. Stored requests must keep opening: a field may be added with a
default, here or in a value that these hold, but never renamed or given another meaning.
"""

from msgspec import Struct

from xcwado.auth import access
from xcwado.backends.base import InstanceRef
from xcwado.config.settings import BaseUrl, Listener, Settings, Upstream
from xcwado.dicomweb.links import follow
from xcwado.dicomweb.uri import Resource
from xcwado.gateway.context import Caller
from xcwado.net.trust import is_still_trusted
from xcwado.refusal import Refusal
from xcwado.xds.soap.addressing import Endpoint
from xcwado.xds.soap.envelope import SoapFault, new_message_id
from xcwado.xds.soap.names import NONE
from xcwado.xds.xcai.front_job import RetrievePlan

ASK_AGAIN = "; ask again"


class AcceptedRequest(Struct, frozen=True):
    """A RAD-69 or RAD-75 request that is owed a response or a fault. It holds no credential."""

    request_id: str
    accepted: float  # a Unix time
    role: str
    caller: Caller
    hops: tuple[str, ...]
    header_names: frozenset[str]  # of its HTTP headers, whose values may be secrets and are not kept
    message_id: str
    response_id: str  # the MessageID of the response, in every attempt
    reply_to: Endpoint
    fault_to: Endpoint | None
    documents: list[InstanceRef]
    syntaxes: list[str]
    scopes: tuple[str, ...] = ()  # that the listener required of its token


class OwedFault(Struct, frozen=True):
    """The fault that a request gets in place of a response, with its own MessageID for every attempt."""

    message_id: str
    status: int
    cause: str
    code: str
    subcodes: tuple[str, ...]
    details: str

    @classmethod
    def of(cls, refusal: Refusal) -> "OwedFault":
        fault = SoapFault.of(refusal)
        return cls(new_message_id(), fault.status, fault.cause, fault.code, fault.subcodes, fault.details)

    def as_refusal(self) -> SoapFault:
        return SoapFault(self.cause, self.code, self.subcodes, details=self.details, status=self.status)


class AttemptState(Struct):
    """How far the answering of an accepted request has come."""

    attempts: int = 0  # that have failed
    crashes: int = 0  # attempts during which the process died
    running: bool = False  # an attempt has begun, and not ended
    due: float = 0  # the Unix time of the next attempt
    fault: OwedFault | None = None


def destination(endpoint: Endpoint | None, listener: Listener) -> tuple[BaseUrl, str] | None:
    """Return the base and the target for a post to `endpoint`, or None unless `reply_to` allows it."""
    return follow(endpoint.address, "", listener.reply_to) if endpoint and endpoint.is_url else None


def fault_endpoint(request: AcceptedRequest, listener: Listener) -> Endpoint | None:
    """Return where a fault goes after the 202, if anywhere. ReplyTo stands in for a FaultTo of no use."""
    if request.fault_to is not None and request.fault_to.address == NONE:
        return None
    return next((each for each in (request.fault_to, request.reply_to) if destination(each, listener)), None)


def check_again(request: AcceptedRequest, listener: Listener, now: float) -> None:
    """Raise a Refusal unless the listener, as it is now, would have accepted the request.

    A token that has expired since then still counts, as it does during a long transfer.
    """
    caller = request.caller
    access.check_caller(caller.peer, listener, now)
    access.check_resource(Resource("instances", ""), listener)
    if caller.peer is not None and not is_still_trusted(caller.peer, listener.tls, now):
        raise Refusal(403, f"the client certificate is no longer trusted{ASK_AGAIN}")
    if (tokens := listener.tokens) is not None:
        user = caller.user
        is_known = user is not None and user.issuer == tokens.issuer and user.audience in tokens.audiences
        if not is_known or not set(tokens.scopes) <= set(request.scopes):
            raise Refusal(401, f"the gateway now requires another token{ASK_AGAIN}")
    if destination(request.reply_to, listener) is None:
        raise Refusal(403, f"the ReplyTo address is no longer one that {listener.role}.reply_to allows")


def check_no_forwarding(request: AcceptedRequest, plan: RetrievePlan, settings: Settings) -> None:
    """For a request that was read from the store: raise a Refusal if an upstream would miss its headers."""
    for kind, name in plan.by_backend:
        upstream = (settings.communities if kind == "community" else settings.sources)[name]
        forwarded = upstream.forward_headers if isinstance(upstream, Upstream) else ()
        if any(header.decode() in request.header_names for header in forwarded):
            cause = "the gateway has restarted, and does not store the headers that it forwards"
            raise Refusal(503, cause + ASK_AGAIN)
