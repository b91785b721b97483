"""The protocols by which an Exchange and a response body use the auditor of a request."""

from collections.abc import Callable
from typing import Protocol

from xcwado.backends.base import BackendHead
from xcwado.dicom.header import Header
from xcwado.dicomweb.multipart import PartHandler, PartHeaders


class Auditor(Protocol):
    """The keeper of one request's audit records, as an Exchange sees it.

    `reply_started` and `write_draft` may raise SpoolFull or Refusal, and then no more bytes leave.
    """

    @property
    def progress(self) -> str:
        """How far the reply has come, in words, for the description of a broken transfer."""

    def reply_started(self, head: BackendHead) -> None:
        """Called with the head of the backend's reply, before any of its body."""

    def write_draft(self) -> None:
        """Called before each write to the caller, to put a draft that covers those bytes in the spool."""

    def cut(self) -> None:
        """Called before `close` if the caller got the head of the reply, but not all of its body."""

    def close(self, outcome: int, description: str, disclosed: bool) -> None:
        """Called once, at the end, to commit the records. `disclosed` is whether any of the body left."""


class PartAuditor(Auditor, Protocol):
    """An Auditor of a DICOMweb reply, every part of which must pass through its `gate`."""

    resource: str

    def served_from(self, location: str) -> None:
        """Name the source that answers a request which named none. Called before any part passes."""

    def gate(
        self,
        type_of: Callable[[PartHeaders], str],
        onward: PartHandler,
        identified: Callable[[Header], None] | None = None,
    ) -> PartHandler:
        """Return a handler that passes each part to `onward` once it may leave.

        `type_of` gives a part's media type. `identified` gets the part's header just before it passes.
        """
