"""What the consumer takes from a node's configuration."""

from dataclasses import replace

from cryptography import x509

from xcwado.cli.errors import CommandError
from xcwado.config.reading import ParsedConfig
from xcwado.config.settings import Address, BaseUrl, Listener, Settings, Tls

_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def _initiating(settings: Settings) -> Listener | None:
    return next((listener for listener in settings.listeners if listener.role == "initiating"), None)


def identity(reading: ParsedConfig) -> Tls:
    """The top-level one; or, where each section has its own, the initiating listener's."""
    settings = reading.require()
    listener = _initiating(settings)
    for tls in (reading.identity, listener.tls if listener else None):
        if tls and (tls.trust or tls.pins):
            return tls
    raise CommandError(f'{settings.file}: tls: needs "certificate", "key", and "trust" or "pin"')


def own_gateway(settings: Settings, tls: Tls) -> tuple[BaseUrl, Tls]:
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
