"""Finding what will fail, or is risky, in settings that are valid. No I/O: the time is an argument."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from ipaddress import ip_address
from typing import get_args
from urllib.parse import urlsplit

from xcwado.config.sections import ParsedConfig
from xcwado.config.settings import REPLIES, Listener, Role, ServiceUrl, Settings, Tls, Upstream
from xcwado.config.tls_faults import Severity, TlsFault, find_tls_faults
from xcwado.text import printable


@dataclass(frozen=True)
class Finding:
    """One thing that a review found: an error that will make requests fail, or a warning of a risk."""

    severity: Severity
    key: str  # dotted, as in a ConfigProblem; empty if it concerns no key
    message: str

    def __str__(self) -> str:
        return ": ".join(printable(part) for part in (self.severity, self.key, self.message) if part)


def review(settings: Settings, now: datetime) -> list[Finding]:
    """The findings for these settings, one for each cause, errors first. `now` must have a time zone."""
    findings = list(_check_certificates(list(_tls_uses(settings)), now))
    for check in (
        _check_initiating_access,
        _check_plaintext,
        _check_udp_and_admin,
        _check_public_urls,
        _check_tokens_and_cors,
        _check_reply_urls,
        _check_missing_sections,
    ):
        findings += check(settings)
    return sorted(findings, key=lambda finding: finding.severity != "error")


def review_partial(parsed: ParsedConfig, now: datetime) -> list[Finding]:
    """As `review`, for a file with problems. It calls nothing missing, which may only be misspelt."""
    uses = [_TlsUse(key, tls, key in get_args(Role)) for key, tls in parsed.identities]
    findings = list(_check_certificates(uses, now))
    if parsed.settings is not None:
        findings += [*_check_plaintext(parsed.settings), *_check_udp_and_admin(parsed.settings)]
        if not any(problem.key.startswith("initiating") for problem in parsed.problems):
            findings += _check_initiating_access(parsed.settings)
    return findings


def _upstreams(settings: Settings) -> Iterator[tuple[str, Upstream]]:
    for oid, community in settings.communities.items():
        yield f"communities.{oid}", community
    yield from settings.xds.upstreams.items() if settings.xds else ()
    for location, source in settings.sources.items():
        if isinstance(source, Upstream):
            yield f"sources.{location}", source


def _check_initiating_access(settings: Settings) -> Iterator[Finding]:
    """The initiating listener reaches every community and source, so partners must not be let in there."""
    listeners = {listener.role: listener for listener in settings.listeners}
    initiating = listeners.get("initiating")
    if initiating is None or initiating.allow is not None or initiating.tokens:
        return
    outward = {f"communities.{oid}": community.tls for oid, community in settings.communities.items()}
    if "responding" in listeners:
        outward = {"responding": listeners["responding"].tls, **outward}
    admitted = {*initiating.tls.trust, *initiating.tls.pins}
    for key, tls in outward.items():
        if tls and not admitted.isdisjoint((*tls.trust, *tls.pins)):
            yield Finding(
                "warning",
                "initiating.allow",
                f"partners' certificates are good for the initiating listener, which trusts what {key} "
                'trusts; list this community\'s consumers in "allow", or give the listener its own "tls"',
            )
            return


def _check_plaintext(settings: Settings) -> Iterator[Finding]:
    for key, upstream in _upstreams(settings):
        url = next((url for url in (upstream.url, *upstream.aliases) if url.scheme == "http"), None)
        if url is None:
            continue
        message = f"{url} is plain HTTP: images and patient data travel unencrypted, to an unverified peer"
        if (
            upstream.authorization
            or upstream.oauth
            or {b"authorization", b"cookie"} & set(upstream.forward_headers)
        ):
            message += "; so do credentials, which anyone on the way can copy and use"
        yield Finding("warning", f"{key}.{'url' if url == upstream.url else 'aliases'}", message)


def _check_udp_and_admin(settings: Settings) -> Iterator[Finding]:
    for repository in settings.audit.repositories:
        if repository.url.scheme == "udp":
            message = f"{repository.url} is UDP: records travel unencrypted, and can be lost unnoticed"
            yield Finding("warning", "audit.repositories", message)
    if settings.admin and not ip_address(settings.admin.host).is_loopback:
        message = "this is plain HTTP with no authentication, and its metrics name partners and sources"
        yield Finding("warning", "admin.listen", message)


def _check_public_urls(settings: Settings) -> Iterator[Finding]:
    for listener in settings.listeners:
        if listener.public_url is not None and listener.public_url.path != listener.path:
            message = (
                f'its path is not "{listener.path or "/"}", where this listener answers, so links will fail'
            )
            yield Finding("warning", f"{listener.role}.public_url", message)


def _check_tokens_and_cors(settings: Settings) -> Iterator[Finding]:
    for listener in settings.listeners:
        for name, message in (*_token_risks(listener), *_origin_risks(listener)):
            yield Finding("warning", f"{listener.role}.{name}", message)
    initiating = next((it for it in settings.listeners if it.role == "initiating"), None)
    if initiating is None or initiating.tokens is None:
        return
    for key, upstream in _upstreams(settings):
        passed_on = b"authorization" in upstream.forward_headers
        if passed_on and initiating.certificate_optional and key.startswith("communities."):
            message = (
                "this partner gets users' tokens, which alone are enough for the initiating listener; "
                'send it the gateway\'s own with "credentials"'
            )
            yield Finding("warning", f"{key}.forward_headers", message)
        if upstream.redirect:
            message = "callers are sent to the source itself, where the gateway cannot check their tokens"
            yield Finding("warning", f"{key}.redirect", message)


def _token_risks(listener: Listener) -> Iterator[tuple[str, str]]:
    tokens = listener.tokens
    if tokens is None:
        return
    if not isinstance(tokens.keys, ServiceUrl) and any(key.secret for key in tokens.keys):
        yield (
            "tokens.jwks",
            "it holds a shared secret, and whoever can read that can make tokens for any user",
        )
    if not listener.certificate_optional:
        return
    if listener.role == "responding":
        yield "client_certificate", "other communities' gateways are not authenticated, which ITI-19 requires"
    if listener.allow is not None:
        yield "allow", "this binds only callers that show a certificate; one with none needs only a token"
    if not tokens.scopes:
        yield (
            "tokens.scopes",
            "there is none, so any token for this audience reads images, with no certificate",
        )


def _origin_risks(listener: Listener) -> Iterator[tuple[str, str]]:
    for origin in sorted(listener.cors):
        if origin.startswith("http:") and urlsplit(origin).hostname not in ("localhost", "127.0.0.1", "::1"):
            yield "cors", f"{origin} is plain HTTP: anyone on the way can alter its pages to read images"


def _check_reply_urls(settings: Settings) -> Iterator[Finding]:
    paths = dict.fromkeys(it.soap_path + REPLIES for it in settings.listeners if it.soap_path)
    for key, upstream in _upstreams(settings):
        if upstream.reply_url and not upstream.reply_url.path.endswith(tuple(paths)):
            message = f"answers are taken only at {' or '.join(paths)}, so a proxy must rewrite this path"
            yield Finding("warning", f"{key}.reply_url", message)


def _check_missing_sections(settings: Settings) -> Iterator[Finding]:
    if not settings.audit.repositories:
        yield Finding(
            "warning",
            "audit.repositories",
            "there is no audit repository, so records pile up in the spool until retrievals are refused",
        )
    if not settings.listeners and not settings.is_consumer_only:
        yield Finding(
            "warning", "", 'there is no listener to run; add "initiating", "responding" or "dicomweb"'
        )


# Certificates and CRLs


@dataclass(frozen=True)
class _TlsUse:
    """A TLS identity, with the key of a section that uses it."""

    key: str
    tls: Tls
    serves: bool  # as a listener, and not as a client


def _tls_uses(settings: Settings) -> Iterator[_TlsUse]:
    for listener in settings.listeners:
        yield _TlsUse(listener.role, listener.tls, serves=True)
    for key, upstream in _upstreams(settings):
        if upstream.tls:
            yield _TlsUse(key, upstream.tls, serves=False)
    for repository in settings.audit.repositories:
        if repository.tls:
            yield _TlsUse("audit.repositories", repository.tls, serves=False)
    for key, service in settings.services.items():
        yield _TlsUse(key, service.tls, serves=False)


def _check_certificates(uses: list[_TlsUse], now: datetime) -> Iterator[Finding]:
    """Report each fault once, however many sections share the certificate or CRL."""
    inspected: dict[tuple[Tls, bool], list[TlsFault]] = {}
    faults: dict[Hashable, TlsFault] = {}
    places: dict[Hashable, dict[str, None]] = defaultdict(dict)
    for use in uses:
        cache_key = (replace(use.tls, server_name=None), use.serves)
        if cache_key not in inspected:
            inspected[cache_key] = list(find_tls_faults(use.tls, now, serves=use.serves))
        for fault in inspected[cache_key]:
            kept = faults.setdefault(fault.cause, fault)
            if (kept.severity, fault.severity) == ("warning", "error"):
                faults[fault.cause] = fault
            if faults[fault.cause].key == fault.key:
                places[fault.cause][use.key] = None

    # Settings do not record where a value was written. What every link shares is taken to be top-level.
    everywhere = {use.key for use in uses}
    for cause, fault in faults.items():
        first, *others = places[cause]
        if places[cause].keys() == everywhere:
            yield Finding(fault.severity, f"tls.{fault.key}", fault.message)
        else:
            more = f" and {len(others) - 3} more" if len(others) > 3 else ""
            also = f" (also used by {', '.join(others[:3])}{more})" if others else ""
            yield Finding(fault.severity, f"{first}.tls.{fault.key}", fault.message + also)
