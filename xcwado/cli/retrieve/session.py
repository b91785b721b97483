"""What `find` and `retrieve` have in common: the configuration, the identity and the audit trail."""

import argparse
import contextlib
import signal
import sys
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace
from typing import TypeVar

from cryptography import x509

from xcwado.cli.common import CommandError
from xcwado.cli.recorder import Recorder
from xcwado.cli.retrieve.handover import hand_over
from xcwado.cli.running import STOP_SIGNALS, run_reactor
from xcwado.config.load import examine
from xcwado.config.sections import ParsedConfig
from xcwado.config.settings import Address, BaseUrl, Limits, Listener, Settings, Tls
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


class ConsumerSession:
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
            return configured or _node_identity(reading)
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
        url, for_gateway = _own_gateway(self.settings, tls)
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


_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def _initiating(settings: Settings) -> Listener | None:
    return next((listener for listener in settings.listeners if listener.role == "initiating"), None)


def _node_identity(reading: ParsedConfig) -> Tls:
    """The top-level one; or, where each section has its own, the initiating listener's."""
    settings = reading.require()
    listener = _initiating(settings)
    for tls in (reading.identity, listener.tls if listener else None):
        if tls and (tls.trust or tls.pins):
            return tls
    raise CommandError(f'{settings.file}: tls: needs "certificate", "key", and "trust" or "pin"')


def _own_gateway(settings: Settings, tls: Tls) -> tuple[BaseUrl, Tls]:
    """The initiating listener's URL, and `tls` as it must be to accept that listener."""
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
    return url, replace(tls, server_name=_a_name_in(x509.load_der_x509_certificate(leaf)))


def _a_name_in(certificate: x509.Certificate) -> str | None:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        found: list[object] = [
            name.value for name in names if isinstance(name, x509.DNSName | x509.IPAddress)
        ]
    except x509.ExtensionNotFound:
        found = [name.value for name in certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)]
    hosts = (str(name).lower().replace("*", "gateway") for name in found)
    return next((host for host in hosts if host.isascii()), None)
