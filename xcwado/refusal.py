"""The one way in which any layer says that a request gets no images."""

from collections.abc import Sequence

HeaderList = Sequence[tuple[bytes, bytes]]


class Refusal(Exception):
    """An HTTP status with its cause.

    `cause` goes to the caller, so it never names an inner address. `detail` is for the operator's log
    and the audit trail. Neither holds patient data or text from the request.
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
    """A 503, for a state that is expected to pass."""
    return Refusal(503, cause, detail, [(b"Retry-After", b"5")])


def malformed(error: Exception) -> Refusal:
    """A 502, for an error whose message holds nothing from the reply."""
    return Refusal(502, f"the upstream's reply cannot be relayed: {error}")


class StartError(Exception):
    """Something that the operator must mend before the service can run. The message is one line."""
