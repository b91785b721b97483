"""The ways in which a connection to a peer can fail.

Code that treats failures differently looks at their `Cause` or `stage`, never at a message. Messages are for
the operator. They call the peer "it", so that the caller can put the peer's name in front.
"""

from enum import Enum, auto
from typing import Literal, NamedTuple

from twisted.internet.error import ConnectionAborted, ConnectionDone, ConnectionLost

from xcwado.refusal import place_of


class Cause(Enum):
    """A kind of failure. Only those that some code treats differently have a value of their own."""

    OTHER = auto()
    OWN_FAULT = auto()  # an error in the gateway itself
    PORT_CLOSED = auto()
    CLOSED = auto()  # the connection ended or broke, with no reason given
    TOO_LARGE = auto()  # the peer answered 413
    UNUSABLE_ANSWER = auto()  # the response's status or content is unacceptable

    NOT_TLS = auto()
    HUNG_UP = auto()  # in the middle of the handshake
    HANDSHAKE_ENDED = auto()  # by an alert that does not say whether our certificate was the reason
    REFUSED_US = auto()  # the peer rejected our certificate
    TLS_ERROR = auto()  # any other failure of TLS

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
    """A cause together with its message, from which an exception is made later."""

    cause: Cause
    text: str


class TlsFailure(Exception):
    """The error for a failed handshake or a broken TLS stream."""

    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class PeerStalled(Exception):
    """The error for a peer that did not read, finish its handshake or close in time."""


class PeerSilent(Exception):
    """The error for a peer that left without sending a byte, as port scans and health checks do."""


Stage = Literal["name", "tcp", "tls", "http"]  # how far the connection had come

_STREAM_CAUSES = (Cause.NOT_TLS, Cause.HANDSHAKE_ENDED, Cause.TLS_ERROR)  # unrelated to certificates


class LinkError(Exception):
    """The error that every client raises when a server cannot be reached, or its response is unusable."""

    def __init__(self, stage: Stage, message: str, cause: Cause = Cause.OTHER, *, timed_out: bool = False):
        super().__init__(message)
        self.stage = stage
        self.cause = cause
        self.timed_out = timed_out
        self.wait_seconds: float = 0  # from the peer's Retry-After

    @classmethod
    def of(cls, stage: Stage, reason: BaseException) -> "LinkError":
        """Convert the reason for which a connection ended during `stage`.

        A certificate failure always gets the stage "tls", since either side may verify the other's
        certificate after the handshake.
        """
        if isinstance(reason, TlsFailure):
            return cls(stage if reason.cause in _STREAM_CAUSES else "tls", str(reason), reason.cause)
        if isinstance(reason, PeerSilent):
            return cls(stage, str(reason), Cause.NOT_TLS)
        cause = Cause.CLOSED if isinstance(reason, ConnectionDone | ConnectionLost) else Cause.OTHER
        return cls(stage, describe(reason), cause, timed_out=isinstance(reason, PeerStalled))

    @classmethod
    def raised(cls, error: Exception) -> "LinkError":
        """Convert any exception that was raised while using a connection."""
        if isinstance(error, LinkError):
            return error
        if isinstance(error, OSError):
            cause = Cause.PORT_CLOSED if isinstance(error, ConnectionRefusedError) else Cause.OTHER
            return cls("tcp", f"cannot connect: {error.strerror or error}", cause)
        return cls("http", f"the gateway failed with {place_of(error)}", Cause.OWN_FAULT)


def describe(reason: BaseException) -> str:
    """Why a connection ended, for a log line."""
    if isinstance(reason, ConnectionDone):
        return "it closed the connection"
    if isinstance(reason, ConnectionLost):
        return f"the connection broke ({reason.args[0]})" if reason.args else "the connection broke"
    if isinstance(reason, ConnectionAborted):
        return "the gateway closed the connection"
    return str(reason)
