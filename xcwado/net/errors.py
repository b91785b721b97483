"""Why a link failed, as a value. Whatever depends on the cause looks at this, never at a message."""

from enum import Enum, auto
from typing import Literal, NamedTuple

from twisted.internet.error import ConnectionAborted, ConnectionDone, ConnectionLost

from xcwado.refusal import place_of


class Cause(Enum):
    """The kinds of failure that something treats differently from the rest."""

    OTHER = auto()
    OWN_FAULT = auto()  # an error in the gateway itself
    PORT_CLOSED = auto()
    CLOSED = auto()  # the connection ended or broke, with no reason given
    TOO_LARGE = auto()  # it answered 413
    UNUSABLE_ANSWER = auto()  # it came whole, but its status or content will not do

    NOT_TLS = auto()
    HUNG_UP = auto()  # in the middle of the handshake
    HANDSHAKE_ENDED = auto()  # by an alert that does not say whether our certificate was the reason
    REFUSED_US = auto()
    TLS_ERROR = auto()  # any other

    # The peer's certificate
    WRONG_NAME = auto()
    UNKNOWN_CA = auto()
    EXPIRED = auto()
    NOT_YET_VALID = auto()
    REVOKED = auto()
    NO_USABLE_CRL = auto()
    WRONG_USAGE = auto()
    BAD_CERTIFICATE = auto()  # in any other way


class LinkProblem(NamedTuple):
    """A cause, and an operator's words for it, which call the peer "it"."""

    cause: Cause
    text: str


class TlsFailure(Exception):
    """A failed handshake or a broken TLS stream. The message calls the peer "it"."""

    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class PeerStalled(Exception):
    """The peer did not do its part in time."""


class PeerSilent(Exception):
    """The peer left without sending a byte, as port scans and health checks do."""


def describe(reason: BaseException) -> str:
    """Why a connection ended, for a log line."""
    if isinstance(reason, ConnectionDone):
        return "it closed the connection"
    if isinstance(reason, ConnectionLost):
        return f"the connection broke ({reason.args[0]})" if reason.args else "the connection broke"
    if isinstance(reason, ConnectionAborted):
        return "the gateway closed the connection"
    return str(reason)


Stage = Literal["name", "tcp", "tls", "http"]

_OF_THE_STREAM = (Cause.NOT_TLS, Cause.HANDSHAKE_ENDED, Cause.TLS_ERROR)  # and not about a certificate


class LinkError(Exception):
    """A peer could not be reached, or stopped making sense. The message calls the peer "it"."""

    def __init__(self, stage: Stage, message: str, cause: Cause = Cause.OTHER, *, timed_out: bool = False):
        super().__init__(message)
        self.stage = stage
        self.cause = cause
        self.timed_out = timed_out
        self.wait_seconds: float = 0  # that the peer has asked for, before another attempt

    @classmethod
    def of(cls, stage: Stage, reason: BaseException) -> "LinkError":
        """For a connection that ended. Either side may judge the other's certificate after the handshake."""
        if isinstance(reason, TlsFailure):
            return cls(stage if reason.cause in _OF_THE_STREAM else "tls", str(reason), reason.cause)
        if isinstance(reason, PeerSilent):
            return cls(stage, str(reason), Cause.NOT_TLS)
        cause = Cause.CLOSED if isinstance(reason, ConnectionDone | ConnectionLost) else Cause.OTHER
        return cls(stage, describe(reason), cause, timed_out=isinstance(reason, PeerStalled))

    @classmethod
    def raised(cls, error: Exception) -> "LinkError":
        """For whatever the use of a link has raised."""
        if isinstance(error, LinkError):
            return error
        if isinstance(error, OSError):
            cause = Cause.PORT_CLOSED if isinstance(error, ConnectionRefusedError) else Cause.OTHER
            return cls("tcp", f"cannot connect: {error.strerror or error}", cause)
        return cls("http", f"the gateway failed with {place_of(error)}", Cause.OWN_FAULT)
