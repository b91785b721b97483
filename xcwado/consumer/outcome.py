"""How a retrieval, or one of its transfers, ends."""

from dataclasses import dataclass
from pathlib import Path

from xcwado.audit.events import MINOR_FAILURE, SERIOUS_FAILURE
from xcwado.text import printable


class ConsumerError(Exception):
    """The error for an argument or a manifest that cannot be used, or a file that the disk refuses.

    The message is one line.
    """


@dataclass(frozen=True, kw_only=True)
class Result:
    """What a retrieval left in its folder. Later releases may add fields."""

    fetched: tuple[Path, ...]  # written by this call
    present: tuple[Path, ...]  # already there, and left alone
    missing: tuple[str, ...]  # SOP Instance UIDs that were asked for and are in neither
    extra: tuple[Path, ...]  # those of the files above that came without being asked for
    other_patient: tuple[Path, ...]  # those whose patient is not the manifest's
    failures: tuple[str, ...]  # lines about transfers that were refused or broke, and not made up for
    warnings: tuple[str, ...] = ()  # lines that do not make the retrieval incomplete

    @property
    def complete(self) -> bool:
        return not (self.missing or self.failures)


class TransferFailed(Exception):
    """The error for one request that was refused or broke.

    `status` is the HTTP status, or 0 if none is to blame, and `outcome` is for the audit record. After a
    `fatal` failure, all other requests would fail in the same way.
    """

    def __init__(self, cause: str, *, status: int = 0, fatal: bool = False) -> None:
        super().__init__(printable(cause, 400))
        self.outcome = MINOR_FAILURE if 0 < status < 500 else SERIOUS_FAILURE
        self.status = status
        self.fatal = fatal
