"""Why a link failed, as a value. Whatever depends on the cause looks at this, never at a message."""

from enum import Enum, auto
from typing import NamedTuple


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
