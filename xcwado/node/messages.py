"""What the main process and a worker tell each other, pickled over two pipes that nothing else holds."""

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
    settings: Settings
    partition: str
    sockets: dict[str, int]  # descriptors by role
    standard_output: bool


@dataclass(frozen=True)
class Configure:
    settings: Settings


@dataclass(frozen=True)
class Configured:
    pass


@dataclass(frozen=True)
class Stop:
    grace_seconds: float


@dataclass(frozen=True)
class Status:
    counts: ProcessCounts
    state: ProcessState


@dataclass(frozen=True)
class LogLine:
    level: str
    text: str


Message = Start | Configure | Configured | Stop | Status | LogLine


def frame(message: Message) -> bytes:
    data = pickle.dumps(message)
    return len(data).to_bytes(4) + data


class MessageReceiver(Int32StringReceiver):
    MAX_LENGTH = 2**31

    def __init__(self, received: Callable[[Message], None]) -> None:
        self._received = received

    def feed(self, data: bytes) -> None:
        Int32StringReceiver.dataReceived(self, data)

    def stringReceived(self, string: bytes) -> None:
        self._received(pickle.loads(string))
