"""Looking up host names.

A look-up cannot be interrupted, and may hang. So each has a thread of its own, outside any pool, and all who
want one name at a time share it. Every name comes from the configuration, which thus bounds the threads.
"""

import socket
import threading
from typing import Any

from twisted.internet.defer import Deferred, fail
from twisted.python.failure import Failure

Found = list[tuple[int, tuple[Any, ...]]]  # address families, each with a socket address of port 0

_waiting: dict[str, dict[Deferred[Found], None]] = {}  # by name, for as long as its look-up lasts


def look_up(reactor: Any, host: str) -> Deferred[Found]:
    """Fails with OSError or UnicodeError. Cancelling it leaves the look-up to the others."""
    if host not in _waiting:
        try:
            threading.Thread(target=_ask, args=(reactor, host), name=f"xcwado {host}", daemon=True).start()
        except RuntimeError:
            return fail(OSError("the system gives no thread for the look-up"))
        _waiting[host] = {}
    waiters = _waiting[host]
    waiter: Deferred[Found] = Deferred(lambda cancelled: waiters.pop(cancelled, None))
    waiters[waiter] = None
    return waiter


def _ask(reactor: Any, host: str) -> None:
    outcome: Any
    try:
        outcome = [(found[0], found[4]) for found in socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)]
    except Exception:  # noqa: BLE001 - it goes to those who wait
        outcome = Failure()
    reactor.callFromThread(_answer, host, outcome)


def _answer(host: str, outcome: Any) -> None:
    for waiter in list(_waiting.pop(host)):
        if not waiter.called:
            waiter.callback(outcome)  # a Failure takes the way of errors
