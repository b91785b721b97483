"""The audit of our own calls to a registry or a repository."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from xcwado.audit.events import LookupEvent, Party, User
from xcwado.audit.trail import AuditTrail

_INTERRUPTED = "the process stopped during this request"


class LookupAuditor(Protocol):
    """On whose behalf calls are made, and where they are recorded."""

    @property
    def asker(self) -> Party: ...

    @property
    def request_id(self) -> str: ...

    @property
    def via(self) -> tuple[str, ...]: ...

    def began(self, lookup: LookupEvent) -> Callable[[int, str], None]:
        """What it returns takes the outcome and its description."""


class NodeLookupAuditor(NamedTuple):
    trail: AuditTrail
    asker: Party
    request_id: str
    user: User | None = None
    via: tuple[str, ...] = ("xcwado",)

    def began(self, lookup: LookupEvent) -> Callable[[int, str], None]:
        """Raises SpoolFull."""
        pending = self.trail.reserve()
        pending.begin(replace(lookup, request_id=self.request_id, user=self.user, description=_INTERRUPTED))
        return pending.finish
