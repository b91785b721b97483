"""What the consumer takes from a node's configuration: its identity, its gateway and its sources."""

from dataclasses import replace

from cryptography import x509

from xcwado.config.sections import ParsedConfig
from xcwado.config.settings import Address, BaseUrl, Listener, Settings, Tls, Upstream
from xcwado.consumer.client import AllowedServers
from xcwado.consumer.credentials import FetchedCredentials, FixedCredentials
from xcwado.consumer.outcome import ConsumerError
from xcwado.net.tls import TlsContext

_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def node_identity(parsed: ParsedConfig) -> Tls:
    """The configuration's top-level TLS identity, or else that of its initiating listener."""
    settings = parsed.require()
    listener = _initiating(settings)
    for tls in (parsed.identity, listener.tls if listener else None):
        if tls and (tls.trust or tls.pins):
            return tls
    raise ConsumerError(f'{settings.file}: tls: needs "certificate", "key", and "trust" or "pin"')


def own_gateway_url(settings: Settings, option: str, *, soap: bool) -> BaseUrl:
    """The initiating listener's URL. `option` is the argument by which the caller could name another."""
    listener = _initiating(settings)
    if listener is None:
        raise ConsumerError(f"give {option}, since {settings.file} has no initiating listener")
    since = f"give {option}, since the initiating listener in {settings.file}"
    if soap and not listener.soap_path:
        raise ConsumerError(f'{since} has no "soap_path"')
    if url := listener.public_url:
        return replace(url, path=listener.soap_path) if soap else url
    host, port = listener.listen.host, listener.listen.port
    if not port:
        raise ConsumerError(f"{since} has port 0")
    path = listener.soap_path if soap else listener.path
    return BaseUrl("https", Address(_LOOPBACK.get(host, host), port), path)


def trusting_own_gateway(settings: Settings, tls: Tls) -> Tls:
    """A copy of `tls` that accepts the certificate of the listener at `own_gateway_url`."""
    listener = _initiating(settings)
    assert listener is not None
    leaf = listener.tls.chain[0]
    tls = replace(tls, pins=(*tls.pins, leaf))
    if listener.public_url:
        return tls
    # A certificate seldom names the address that its holder listens on.
    return replace(tls, server_name=_host_name_in(x509.load_der_x509_certificate(leaf)))


def redirect_sources(settings: Settings) -> dict[BaseUrl, Upstream]:
    """The sources to which the node's gateway redirects, by each of their https URLs."""
    return {
        base: source
        for source in settings.sources.values()
        if isinstance(source, Upstream) and source.redirect
        for base in (source.url, *source.aliases)
        if base.scheme == "https"
    }


def with_redirect_sources(
    servers: AllowedServers, settings: Settings, *, as_the_node: bool
) -> AllowedServers:
    """Allow the `redirect_sources` too, each with its own TLS settings. Blocking. Raises StartError.

    A source's certificate, key and `credentials` are the node's. So a consumer that is not acting
    `as_the_node` takes only whom to trust. A token that the caller gave for a source wins.
    """
    own, sources = servers.tls.settings, redirect_sources(settings)
    sources.pop(servers.gateway, None)
    contexts, credentials = dict(servers.own_tls), dict(servers.credentials)
    for base, source in sources.items():
        assert source.tls is not None
        contexts[base] = TlsContext(
            source.tls if as_the_node else replace(source.tls, chain=own.chain, key=own.key)
        )
        if as_the_node and source.oauth:
            credentials.setdefault(base, FetchedCredentials(source.oauth, servers.limits))
        elif as_the_node and source.authorization:
            credentials.setdefault(base, FixedCredentials(source.authorization))
    return replace(servers, others=(*servers.others, *sources), own_tls=contexts, credentials=credentials)


def _initiating(settings: Settings) -> Listener | None:
    return next((listener for listener in settings.listeners if listener.role == "initiating"), None)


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
