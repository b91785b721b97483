"""The messages between the supervisor and a worker.

They are pickled, which is safe because only those two processes hold the pipes.
"""

import pickle
import signal
from collections.abc import Callable
from dataclasses import dataclass

from twisted.protocols.basic import Int32StringReceiver

from xcwado.config.settings import Settings
from xcwado.node.monitoring.measures import ProcessCounts, ProcessState

TO_WORKER, FROM_WORKER, FIRST_SOCKET = 3, 4, 5  # descriptors, as the worker sees them
HELD_SIGNALS = (signal.SIGINT, signal.SIGHUP, signal.SIGTERM)  # blocked until a new worker has its handlers


@dataclass(frozen=True)
class Start:
    """The supervisor's first message: all that a worker needs to begin serving."""

    settings: Settings
    partition: str
    sockets: dict[str, int]  # descriptors by role
    standard_output: bool
    number: int  # of this worker, from 1


@dataclass(frozen=True)
class Configure:
    """The supervisor's order to apply reloaded settings."""

    settings: Settings


@dataclass(frozen=True)
class Configured:
    """A worker's answer to each `Configure`, once it no longer uses the old settings."""


@dataclass(frozen=True)
class Stop:
    """The supervisor's order to exit, after giving transfers `grace_seconds` to finish."""

    grace_seconds: float


@dataclass(frozen=True)
class Status:
    """A worker's regular report, which is also its heartbeat. `counts` are those since the last report."""

    counts: ProcessCounts
    state: ProcessState


@dataclass(frozen=True)
class LogLine:
    """A worker's log event, for the supervisor to write to the node's log."""

    level: str
    text: str


Message = Start | Configure | Configured | Stop | Status | LogLine


def frame(message: Message) -> bytes:
    """Serialize a message for a `MessageReceiver`."""
    data = pickle.dumps(message)
    return len(data).to_bytes(4) + data


class MessageReceiver(Int32StringReceiver):
    """A protocol that calls `received` with each message that arrives on a pipe."""

    MAX_LENGTH = 2**31

    def __init__(self, received: Callable[[Message], None]) -> None:
        self._received = received

    def feed(self, data: bytes) -> None:
        Int32StringReceiver.dataReceived(self, data)

    def stringReceived(self, string: bytes) -> None:
        self._received(pickle.loads(string))
