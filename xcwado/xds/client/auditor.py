"""The audit records of the calls that this node makes to a registry or a repository."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from xcwado.audit.events import LookupEvent, Party, User
from xcwado.audit.trail import AuditTrail

_INTERRUPTED = "the process stopped during this request"


class LookupAuditor(Protocol):
    """The request or the command on whose behalf an XdsClient calls, and the keeper of the records."""

    @property
    def asker(self) -> Party: ...

    @property
    def request_id(self) -> str: ...

    @property
    def via(self) -> tuple[str, ...]: ...

    def began(self, lookup: LookupEvent) -> Callable[[int, str], None]:
        """Draft the record of a call that is about to be made, or raise if that cannot be done.

        Call the result once, with the outcome and its description, to commit the record.
        """


class NodeLookupAuditor(NamedTuple):
    """A LookupAuditor that writes to the node's audit trail. `began` raises SpoolFull."""

    trail: AuditTrail
    asker: Party
    request_id: str
    user: User | None = None
    via: tuple[str, ...] = ("xcwado",)

    def began(self, lookup: LookupEvent) -> Callable[[int, str], None]:
        pending = self.trail.reserve()
        pending.begin(replace(lookup, request_id=self.request_id, user=self.user, description=_INTERRUPTED))
        return pending.finish
