"""What `find` and `retrieve` have in common: the configuration, the identity and the audit trail."""

import argparse
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

from xcwado.cli.common import CommandError
from xcwado.cli.output import warn
from xcwado.cli.retrieve.token_options import token_options
from xcwado.cli.running import interrupt_on_stop_signals, run_reactor
from xcwado.config.settings import BaseUrl
from xcwado.consumer.auditing.recorder import Recorder
from xcwado.consumer.client import AllowedServers
from xcwado.consumer.outcome import ConsumerError
from xcwado.consumer.setup import ConsumerSetup
from xcwado.consumer.token_arguments import TokenArgument
from xcwado.net.runtime import Runtime

T = TypeVar("T")


@contextlib.contextmanager
def as_command() -> Iterator[None]:
    """Turn stop signals into KeyboardInterrupt, and a ConsumerError into a CommandError."""
    interrupt_on_stop_signals()
    try:
        yield
    except ConsumerError as error:
        raise CommandError(str(error)) from None


class ConsumerSession(ConsumerSetup):
    """The ConsumerSetup of one run of `find` or `retrieve`, from its options. `run` may be called once."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        super().__init__(_option, arguments.config, arguments.cert, arguments.key, arguments.ca)
        self._arguments = arguments
        if tokens := [TokenArgument(*option) for option in token_options(arguments)]:
            self.use_tokens(tokens, self._named_servers(), arguments.allow_redirect)

    def gateway(self) -> AllowedServers:
        """The gateway from --gateway, or else the configuration's own, with any allowed redirects."""
        arguments = self._arguments
        return self.gateway_at(
            arguments.gateway, arguments.allow_redirect, soap=arguments.protocol == "rad-69"
        )

    def run(self, servers: AllowedServers, work: Callable[[Runtime, Recorder | None], Awaitable[T]]) -> T:
        """Run `work` under the reactor, as `audited` does, and return its result."""
        return run_reactor(lambda runtime: self.audited(runtime, servers, work, warn))

    def _named_servers(self) -> dict[str, BaseUrl]:
        """The servers that this run calls first, by the names that the token options know them by."""
        arguments = self._arguments
        urls = {"mhd": arguments.mhd, "qido": arguments.qido}
        named = {name: self.check.url(name, url) for name, url in urls.items() if url is not None}
        if "gateway" in arguments and "qido" not in named:  # `find` has no such option
            named["gateway"] = self.gateway_url(arguments.gateway, soap=arguments.protocol == "rad-69")
        return named


def _option(name: str) -> str:
    return "--" + name.replace("_", "-")
