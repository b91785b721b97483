"""The errors that every layer shares: `Refusal` for a request, and `StartError` for the service."""

import traceback
from collections.abc import Sequence
from pathlib import Path

HeaderList = Sequence[tuple[bytes, bytes]]


class Refusal(Exception):
    """The error for a request that is refused or fails: an HTTP status, with its cause.

    `cause` goes to the caller, so it never names an internal address. `detail` is for the operator's log and
    the audit trail. Neither holds patient data or text from the request. `headers` are added to the response.
    """

    def __init__(self, status: int, cause: str, detail: str = "", headers: HeaderList = ()) -> None:
        super().__init__(status, cause)
        self.status = status
        self.cause = cause
        self.detail = detail
        self.headers = headers

    def __str__(self) -> str:
        return f"{self.cause}: {self.detail}" if self.detail else self.cause


def unavailable(cause: str, detail: str = "") -> Refusal:
    """Make a 503 with Retry-After, for a condition that is expected to pass."""
    return Refusal(503, cause, detail, [(b"Retry-After", b"5")])


def malformed(error: Exception) -> Refusal:
    """Make a 502 for an upstream's bad reply. The caller sees `error`, which must not quote the reply."""
    return Refusal(502, f"the upstream's reply cannot be relayed: {error}")


def own_fault(detail: str = "") -> Refusal:
    """Make a 500, for a bug in the gateway."""
    return Refusal(500, "the gateway failed; its log has the cause", detail)


def too_many_patients(limit: int) -> Refusal:
    return Refusal(502, f"the reply holds more than {limit} different patients")


def place_of(error: Exception) -> str:
    """Describe an error by its type and line, leaving out its message, which may quote patient data."""
    places = traceback.extract_tb(error.__traceback__)
    where = f" at {Path(places[-1].filename).name}:{places[-1].lineno}" if places else ""
    return type(error).__name__ + where


def as_refusal(error: Exception) -> Refusal:
    """The error itself if it is a Refusal, and otherwise a 500."""
    if isinstance(error, Refusal):
        return error
    return own_fault(place_of(error))


class StartError(Exception):
    """The error for something that the operator must fix before the service can run, in one line."""
