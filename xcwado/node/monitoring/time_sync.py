"""Whether the host's NTP client has the clock in step (IHE Consistent Time)."""

import ctypes
import sys

from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from xcwado.net.runtime import Deadline

_TIME_ERROR = 5  # adjtimex(2): the clock is not synchronised
_CHECK_SECONDS = 60

_libc = ctypes.CDLL(None)
log = Logger("xcwado")


def is_synchronised() -> bool | None:
    """Ask the kernel whether the clock is synchronised. Return None where it will not say."""
    if sys.platform != "linux":
        return None
    request = ctypes.create_string_buffer(512)  # a struct timex with no mode set, which only asks
    state: int = _libc.adjtimex(request)
    return None if state < 0 else state != _TIME_ERROR


class TimeSyncMonitor:
    """A periodic check that logs when the clock loses synchronisation, and when it regains it."""

    def __init__(self, clock: IReactorTime) -> None:
        self._unsynchronised = False
        self._timer: Deadline[None] = Deadline(clock, lambda _: self._check())
        self._check()

    def _check(self) -> None:
        self._timer.set(_CHECK_SECONDS, None)
        before, self._unsynchronised = self._unsynchronised, is_synchronised() is False
        if self._unsynchronised and not before:
            log.warn(
                "the host's clock is not synchronised, so audit times may be wrong; check its NTP client"
            )
        elif before and not self._unsynchronised:
            log.info("the host's clock is synchronised again")

    def close(self) -> None:
        self._timer.close()
