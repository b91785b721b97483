"""What `find` and `retrieve` have in common: the configuration, the identity and the audit trail."""

import argparse
import contextlib
import signal
import sys
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace
from typing import TypeVar

from xcwado.cli.errors import CommandError
from xcwado.cli.recorder import Recorder
from xcwado.cli.retrieve import node
from xcwado.cli.retrieve.handover import hand_over
from xcwado.cli.running import STOP_SIGNALS, run_reactor
from xcwado.config.load import examine
from xcwado.config.settings import Limits, Tls
from xcwado.consumer.arguments import ArgumentChecker
from xcwado.consumer.client import AllowedServers
from xcwado.consumer.outcome import ConsumerError
from xcwado.consumer.waiting import run_to_completion
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContext, contexts_for
from xcwado.node.timed_disk import TimedDisk
from xcwado.text import printable

T = TypeVar("T")


@contextlib.contextmanager
def as_command() -> Iterator[None]:
    for number in STOP_SIGNALS:  # until the reactor takes them over
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    except ConsumerError as error:
        raise CommandError(str(error)) from None


class Session:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self._arguments = arguments
        self._reading = examine(arguments.config, TimedDisk()) if arguments.config else None
        self.settings = self._reading.require() if self._reading else None
        limits = self.settings.limits if self.settings else Limits()
        self.check = ArgumentChecker(lambda name: "--" + name.replace("_", "-"), limits)

    def identity(self, configured: Tls | None = None) -> Tls:
        """That of the options; or else `configured`, or else the node's."""
        arguments, reading = self._arguments, self._reading
        files = {"--cert": arguments.cert, "--key": arguments.key, "--ca": arguments.ca}
        lacking = [name for name, file in files.items() if file is None]
        if reading and len(lacking) == len(files):
            return configured or node.identity(reading)
        if lacking:
            other = "or none of the three" if reading else "or --config"
            raise CommandError(f"give {' and '.join(lacking)}{' too' if reading else ''}, {other}")
        return self.check.identity(*files.values())

    def gateway(self) -> AllowedServers:
        arguments, check, tls = self._arguments, self.check, self.identity()
        if arguments.gateway is not None:
            return check.allowed_servers(
                check.url("gateway", arguments.gateway), tls, arguments.allow_redirect
            )
        if self.settings is None:
            raise CommandError("give --gateway, or --config")
        url, for_gateway = node.own_gateway(self.settings, tls)
        return replace(
            check.allowed_servers(url, tls, arguments.allow_redirect), gateway_tls=TlsContext(for_gateway)
        )

    def run(self, reach: AllowedServers, work: Callable[[Runtime, Recorder | None], Awaitable[T]]) -> T:
        """Under the reactor. With a configuration, the records are then delivered."""
        settings = self.settings
        contexts = contexts_for(settings) if settings else {}
        recorder = Recorder(settings, reach) if settings else None

        async def audited(runtime: Runtime) -> T:
            try:
                return await work(runtime, recorder)
            finally:
                if recorder and settings:
                    delivering = hand_over(runtime, recorder.partition, settings, contexts)
                    for warning in await run_to_completion(delivering):
                        print(f"xcwado: {printable(warning)}", file=sys.stderr)

        return run_reactor(audited)
