"""What `find` and `retrieve` have in common: the configuration, the identity and the audit trail."""

import argparse
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace
from typing import TypeVar

from cryptography import x509

from xcwado.cli.common import CommandError
from xcwado.cli.output import warn
from xcwado.cli.recorder import Recorder
from xcwado.cli.retrieve.delivery import deliver_records
from xcwado.cli.retrieve.token_options import token_options
from xcwado.cli.running import interrupt_on_stop_signals, run_reactor
from xcwado.config.load import examine
from xcwado.config.sections import ParsedConfig
from xcwado.config.settings import Address, BaseUrl, Limits, Listener, Settings, Tls
from xcwado.consumer.arguments import ArgumentChecker
from xcwado.consumer.client import AllowedServers
from xcwado.consumer.outcome import ConsumerError
from xcwado.consumer.token_arguments import TokenArgument, credentials_from
from xcwado.consumer.waiting import run_to_completion
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContext, contexts_for
from xcwado.node.timed_disk import TimedDisk

T = TypeVar("T")
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}


@contextlib.contextmanager
def as_command() -> Iterator[None]:
    """Turn stop signals into KeyboardInterrupt, and a ConsumerError into a CommandError."""
    interrupt_on_stop_signals()
    try:
        yield
    except ConsumerError as error:
        raise CommandError(str(error)) from None


class ConsumerSession:
    """The configuration, TLS identity and audit trail of one run of `find` or `retrieve`.

    `settings` is None without --config, and then nothing is audited. `check` validates option values, and the
    AllowedServers that it makes hold the tokens of `add_token_options`. The constructor blocks to read
    files, and `run` may be called once.
    """

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._arguments = arguments
        self._parsed = examine(arguments.config, TimedDisk()) if arguments.config else None
        self.settings = self._parsed.require() if self._parsed else None
        limits = self.settings.limits if self.settings else Limits()
        self.check = ArgumentChecker(lambda name: "--" + name.replace("_", "-"), limits)
        if tokens := [TokenArgument(*option) for option in token_options(arguments)]:
            others = [
                self.check.url("allow_redirect", url) for url in getattr(arguments, "allow_redirect", ())
            ]
            credentials = credentials_from(tokens, self._named_servers(), others, self.check, self.identity)
            self.check = replace(self.check, credentials=credentials)

    def _named_servers(self) -> dict[str, BaseUrl]:
        """The servers that this run calls first, by the names that the token options know them by."""
        urls = {name: getattr(self._arguments, name) for name in ("mhd", "qido")}
        named = {name: self.check.url(name, url) for name, url in urls.items() if url is not None}
        if hasattr(self._arguments, "gateway") and "qido" not in named:
            named["gateway"] = self.gateway().gateway
        return named

    def identity(self, configured: Tls | None = None) -> Tls:
        """The identity from --cert, --key and --ca; or else `configured`; or else the configuration's."""
        arguments, parsed = self._arguments, self._parsed
        files = {"--cert": arguments.cert, "--key": arguments.key, "--ca": arguments.ca}
        lacking = [name for name, file in files.items() if file is None]
        if parsed and len(lacking) == len(files):
            return configured or _node_identity(parsed)
        if lacking:
            other = "or none of the three" if parsed else "or --config"
            raise CommandError(f"give {' and '.join(lacking)}{' too' if parsed else ''}, {other}")
        return self.check.identity(*files.values())

    def gateway(self) -> AllowedServers:
        """The gateway from --gateway, or else the configuration's own, with any allowed redirects."""
        arguments, check, tls = self._arguments, self.check, self.identity()
        if arguments.gateway is not None:
            return check.allowed_servers(
                check.url("gateway", arguments.gateway), tls, arguments.allow_redirect
            )
        if self.settings is None:
            raise CommandError("give --gateway, or --config")
        url, for_gateway = _own_gateway(self.settings, tls)
        return replace(
            check.allowed_servers(url, tls, arguments.allow_redirect), own_tls={url: TlsContext(for_gateway)}
        )

    def run(self, servers: AllowedServers, work: Callable[[Runtime, Recorder | None], Awaitable[T]]) -> T:
        """Run `work` under the reactor, and return its result.

        With a configuration, `work` gets a Recorder, whose records are delivered afterwards even if it
        failed.
        """
        settings = self.settings
        contexts = contexts_for(settings) if settings else {}
        recorder = Recorder(settings, servers) if settings else None

        async def audited(runtime: Runtime) -> T:
            try:
                return await work(runtime, recorder)
            finally:
                if recorder and settings:
                    delivering = deliver_records(runtime, recorder.partition, settings, contexts)
                    for warning in await run_to_completion(delivering):
                        warn(warning)

        return run_reactor(audited)


def _initiating(settings: Settings) -> Listener | None:
    return next((listener for listener in settings.listeners if listener.role == "initiating"), None)


def _node_identity(parsed: ParsedConfig) -> Tls:
    """The configuration's top-level TLS identity, or else that of its initiating listener."""
    settings = parsed.require()
    listener = _initiating(settings)
    for tls in (parsed.identity, listener.tls if listener else None):
        if tls and (tls.trust or tls.pins):
            return tls
    raise CommandError(f'{settings.file}: tls: needs "certificate", "key", and "trust" or "pin"')


def _own_gateway(settings: Settings, tls: Tls) -> tuple[BaseUrl, Tls]:
    """The initiating listener's URL, and a copy of `tls` that accepts that listener's certificate."""
    listener = _initiating(settings)
    if listener is None:
        raise CommandError(f"give --gateway, since {settings.file} has no initiating listener")
    leaf = listener.tls.chain[0]
    tls = replace(tls, pins=(*tls.pins, leaf))
    if listener.public_url:
        return listener.public_url, tls
    host, port = listener.listen.host, listener.listen.port
    if not port:
        raise CommandError(f"give --gateway, since the initiating listener in {settings.file} has port 0")
    # A certificate seldom names the address that its holder listens on.
    url = BaseUrl("https", Address(_LOOPBACK.get(host, host), port), listener.path)
    return url, replace(tls, server_name=_host_name_in(x509.load_der_x509_certificate(leaf)))


def _host_name_in(certificate: x509.Certificate) -> str | None:
    """A host name that the certificate is valid for, with any wildcard filled in."""
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        found: list[object] = [
            name.value for name in names if isinstance(name, x509.DNSName | x509.IPAddress)
        ]
    except x509.ExtensionNotFound:
        found = [name.value for name in certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)]
    hosts = (str(name).lower().replace("*", "gateway") for name in found)
    return next((host for host in hosts if host.isascii()), None)
