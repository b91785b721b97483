"""Looking up host names.

A look-up cannot be interrupted, and may hang. So each has a thread of its own, and all who
want one name at a time share it. Every name comes from the configuration, which thus bounds the threads.
"""

import socket
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred

from xcwado.net.runtime import Runtime
from xcwado.net.threads import DiskThreads

Found = list[tuple[int, tuple[Any, ...]]]  # address families, each with a socket address of port 0

_waiting: dict[str, dict[Deferred[Found], None]] = {}  # by name, for as long as its look-up lasts


def look_up(runtime: Runtime, host: str) -> Deferred[Found]:
    """Fails with OSError or UnicodeError. Cancelling it leaves the look-up to the others."""
    is_first = host not in _waiting
    waiters = _waiting.setdefault(host, {})
    waiter: Deferred[Found] = Deferred(lambda cancelled: waiters.pop(cancelled, None))
    waiters[waiter] = None
    if is_first:
        thread = DiskThreads(runtime.reactor, runtime.clock, host, size=1)
        thread.run(partial(_addresses, host)).addBoth(_answer, host)
    return waiter


def _addresses(host: str) -> Found:
    return [(found[0], found[4]) for found in socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)]


def _answer(outcome: Any, host: str) -> None:
    for waiter in list(_waiting.pop(host)):
        if not waiter.called:
            waiter.callback(outcome)  # a Failure takes the way of errors
