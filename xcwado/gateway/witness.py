"""What keeps the audit record of one request."""

from collections.abc import Sequence
from typing import Protocol

from xcwado.backends.base import Content


class Witness(Protocol):
    """Its methods raise SpoolFull when a record has no room; the bytes must then stay."""

    @property
    def progress(self) -> str:
        """How far the reply has come, in words."""

    def declare(self, contents: Sequence[Content]) -> None:
        """The backend knows what the reply is made from."""

    def secure(self) -> None:
        """Called before any bytes leave, to put a draft of their record in the spool."""

    def cut(self) -> None:
        """The reply broke."""

    def close(self, outcome: int, description: str, disclosed: bool) -> None:
        """Called once, at the end."""


class PartWitness(Witness, Protocol):
    """One that is shown each part of a DICOMweb reply."""

    resource: str

    @property
    def undecided(self) -> bool:
        """Whether the current part has yet to say whose it is."""

    def served_from(self, location: str) -> None: ...

    def instance_began(self, media_type: str) -> None: ...

    def instance_data(self, data: bytes, start: int, end: int) -> None: ...

    def instance_ended(self) -> None: ...
