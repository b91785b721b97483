"""The configuration, TLS identity, tokens and audit trail of one run, for the commands and the Python API."""

from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from xcwado.config.load import examine
from xcwado.config.settings import BaseUrl, Limits, Tls
from xcwado.consumer.arguments import ArgumentChecker, File, checked_path
from xcwado.consumer.auditing.delivery import deliver_records
from xcwado.consumer.auditing.recorder import Recorder
from xcwado.consumer.client import AllowedServers
from xcwado.consumer.outcome import ConsumerError
from xcwado.consumer.own_node import (
    node_identity,
    own_gateway_url,
    redirect_sources,
    trusting_own_gateway,
    with_redirect_sources,
)
from xcwado.consumer.token_arguments import TokenArgument, credentials_from
from xcwado.consumer.waiting import run_blocking, run_to_completion
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContext, TlsContexts, contexts_for
from xcwado.node.timed_disk import TimedDisk

T = TypeVar("T")


class ConsumerSetup:
    """The configuration, TLS identity, tokens and audit trail of one run of the consumer.

    `settings` is None without a configuration, and then nothing is audited. `check` validates arguments, and
    the AllowedServers that it makes hold the tokens. All but `audited` block, and raise ConsumerError,
    ConfigError and StartError.
    """

    def __init__(
        self,
        spell: Callable[[str], str],
        config: File | None,
        cert: File | None,
        key: File | None,
        ca: File | None,
    ) -> None:
        self._parsed = None if config is None else examine(checked_path(spell("config"), config), TimedDisk())
        self._files = {"cert": cert, "key": key, "ca": ca}
        self.settings = self._parsed.require() if self._parsed else None
        self.check = ArgumentChecker(spell, self.settings.limits if self.settings else Limits())

    @property
    def _is_the_node(self) -> bool:
        """Whether the consumer has the configuration's identity, and not one of its own."""
        return self._parsed is not None and all(file is None for file in self._files.values())

    def identity(self, configured: Tls | None = None) -> Tls:
        """The identity from `cert`, `key` and `ca`; or else `configured`; or else the configuration's."""
        parsed, spell = self._parsed, self.check.spell
        if parsed and self._is_the_node:
            return configured or node_identity(parsed)
        files = [file for file in self._files.values() if file is not None]
        if lacking := [spell(name) for name, file in self._files.items() if file is None]:
            other = " too, or none of the three" if parsed else f", or {spell('config')}"
            raise ConsumerError(f"give {' and '.join(lacking)}{other}")
        return self.check.identity(*files)

    def use_tokens(
        self, given: Sequence[TokenArgument], named: Mapping[str, BaseUrl], allow_redirect: Iterable[str]
    ) -> None:
        """Give tokens to the servers that are made from now on. `named` are those that are called first."""
        others = [self.check.url("allow_redirect", text) for text in allow_redirect]
        if self.settings and "gateway" in named:
            others += redirect_sources(self.settings)
        credentials = credentials_from(given, named, others, self.check, self.identity)
        self.check = replace(self.check, credentials=credentials)

    def gateway_url(self, given: str | None, *, soap: bool) -> BaseUrl:
        """The `given` URL, or else that of the configuration's own gateway."""
        spell = self.check.spell
        if given is not None:
            return self.check.url("gateway", given)
        if self.settings is None:
            raise ConsumerError(f"give {spell('gateway')}, or {spell('config')}")
        return own_gateway_url(self.settings, spell("gateway"), soap=soap)

    def gateway_at(self, given: str | None, allow_redirect: Iterable[str], *, soap: bool) -> AllowedServers:
        """The gateway at `gateway_url`, with the sources that it may redirect to."""
        settings, tls = self.settings, self.identity()
        servers = self.check.allowed_servers(self.gateway_url(given, soap=soap), tls, allow_redirect)
        if settings is None:
            return servers
        if given is None:
            context = TlsContext(trusting_own_gateway(settings, tls))
            servers = replace(servers, own_tls={servers.gateway: context})
        return servers if soap else with_redirect_sources(servers, settings, as_the_node=self._is_the_node)

    async def audited(
        self,
        runtime: Runtime,
        servers: AllowedServers,
        work: Callable[[Runtime, Recorder | None], Awaitable[T]],
        warn: Callable[[str], None],
    ) -> T:
        """Await `work`, and return its result.

        With a configuration, `work` gets a Recorder, whose records are delivered afterwards even if it
        failed. `warn` is told of those that stay in the spool.
        """
        if (settings := self.settings) is None:
            return await work(runtime, None)
        opened: list[tuple[TlsContexts, Recorder]] = []  # so that a cancellation cannot lose the partition

        def begin() -> None:
            opened.append((contexts_for(settings), Recorder(settings, servers)))

        try:
            await run_blocking(runtime, begin)
            return await work(runtime, opened[0][1])
        finally:
            for contexts, recorder in opened:
                delivering = deliver_records(runtime, recorder.partition, settings, contexts)
                for warning in await run_to_completion(delivering):
                    warn(warning)
