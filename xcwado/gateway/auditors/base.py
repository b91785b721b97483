"""What keeps the audit record of one request."""

from collections.abc import Callable
from typing import Protocol

from xcwado.backends.base import BackendHead
from xcwado.dicom.header import Header
from xcwado.dicomweb.multipart import PartHandler, PartHeaders


class Auditor(Protocol):
    """The keeper of one request's records. If one has no room it raises SpoolFull, and no byte leaves."""

    @property
    def progress(self) -> str:
        """How far the reply has come, in words."""

    def reply_started(self, head: BackendHead) -> None: ...

    def write_draft(self) -> None:
        """Called before any bytes leave, to put a draft of their record in the spool."""

    def cut(self) -> None:
        """The reply broke."""

    def close(self, outcome: int, description: str, disclosed: bool) -> None:
        """Called once, at the end."""


class PartAuditor(Auditor, Protocol):
    """A Witness through whose gate each part of a DICOMweb reply must pass."""

    resource: str

    def served_from(self, location: str) -> None: ...

    def gate(
        self,
        type_of: Callable[[PartHeaders], str],
        onward: PartHandler,
        identified: Callable[[Header], None] | None = None,
    ) -> PartHandler:
        """What hands each part to `onward` once it may leave. `identified` gets its header just before."""
