"""Trying each configured link with the gateway's own clients, credentials and headers.

A probe must move no patient's data. So it asks only for random UIDs, follows no redirect that could lead to a
real study, reads no body that could be an image, and sends no audit record.
"""

import contextlib
import secrets
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from twisted.internet.defer import Deferred, DeferredSemaphore

from xcwado.audit.delivery import new_link
from xcwado.auth.oauth import ClientCredentials
from xcwado.backends.base import InstanceRef, Retrieval
from xcwado.backends.http import REDIRECTS, HttpUpstream, request_head
from xcwado.backends.patients.cache import PatientCache
from xcwado.backends.wado import WadoBackend, request_target
from xcwado.cli.output import counted
from xcwado.cli.probe import soap
from xcwado.cli.probe.folder import probe_folder
from xcwado.cli.probe.verdicts import (
    TEXT_BYTES,
    LinkKind,
    ProbeResponse,
    ProbeVerdict,
    Step,
    judge_error,
    judge_response,
)
from xcwado.config.settings import AuditRepository, BaseUrl, Folder, ServiceUrl, Settings, Tls, Upstream
from xcwado.dicom.uid import new_uid
from xcwado.dicomweb.links import follow
from xcwado.dicomweb.multipart import ACCEPT_AS_STORED
from xcwado.dicomweb.uri import Target, parse_resource
from xcwado.gateway.routing import pseudonym
from xcwado.net.client import ConnectionPool, HttpCall
from xcwado.net.errors import Cause, LinkError
from xcwado.net.http1 import Fields, ReplyHead
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContexts
from xcwado.refusal import Refusal

_MAX_CONCURRENT = 32

_STEPS: dict[str, tuple[Step, ...]] = {
    "https": ("name", "TCP", "TLS", "trust", "HTTP"),
    "http": ("name", "TCP", "HTTP"),
    "tls": ("name", "TCP", "TLS", "trust"),
    "udp": ("name", "delivery"),
}
_ACCEPT_JSON = b"application/dicom+json"
_ACCEPT_IMAGES = ACCEPT_AS_STORED.encode()
_ALIAS_ADVICE = "An alias is called only when a redirect leads there."
_TOKEN_ADVICE = "Check token_url, client_id, the secret, scope, resource and tls under credentials."
_JWKS_ADVICE = "Check that jwks is the jwks_uri of the issuer's metadata."
_UDP_FINDING = "nothing was sent: UDP has no answer, so only the repository can show that records arrive"
_SOAP_BYTES = 256 * 1024


class ProbedLink(NamedTuple):
    """One thing to probe: an upstream or one of its aliases, a folder, an audit repository or a JWKS URL."""

    kind: LinkKind
    name: str  # its key in the configuration; for a repository the host, and for keys the listener's role
    endpoint: Upstream | Folder | AuditRepository | ServiceUrl
    alias: BaseUrl | None = None

    @property
    def url(self) -> BaseUrl | None:
        if isinstance(self.endpoint, ServiceUrl):
            return self.endpoint.base
        return None if isinstance(self.endpoint, Folder) else self.alias or self.endpoint.url

    @property
    def address(self) -> str:
        """The URL or the folder's path, for display."""
        return str(self.endpoint.path if isinstance(self.endpoint, Folder) else self.url)

    @property
    def steps(self) -> tuple[Step, ...]:
        """The steps that a probe of this link goes through, in order."""
        return _STEPS[self.url.scheme] if self.url else ("files",)


class ProbeResult(NamedTuple):
    """A link's verdict, and how long the probe took."""

    link: ProbedLink
    verdict: ProbeVerdict
    seconds: float


def links_of(settings: Settings) -> Iterator[ProbedLink]:
    """Every link that the configuration names."""
    endpoints: list[tuple[LinkKind, str, Upstream | Folder]] = []
    endpoints += (("community", name, endpoint) for name, endpoint in settings.communities.items())
    endpoints += (("source", name, endpoint) for name, endpoint in settings.sources.items())
    for key, upstream in settings.xds.upstreams.items() if settings.xds else ():
        endpoints.append(("xds", key.removeprefix("xds.").removeprefix("repositories."), upstream))
    for kind, name, endpoint in endpoints:
        yield ProbedLink(kind, name, endpoint)
        for alias in endpoint.aliases if isinstance(endpoint, Upstream) else ():
            yield ProbedLink(kind, name, endpoint, alias)
    for repository in settings.audit.repositories:
        yield ProbedLink("repository", repository.url.address.host, repository)
    for listener in settings.listeners:
        if listener.tokens and isinstance(listener.tokens.keys, ServiceUrl):
            yield ProbedLink("keys", listener.role, listener.tokens.keys)


class Prober:
    """A client that probes the links of one configuration, a limited number at a time.

    `seconds` bounds each wait. A link that does not work gives a result with a failed verdict, not an
    exception. The Deferred from `probe` may be cancelled.
    """

    def __init__(self, runtime: Runtime, settings: Settings, contexts: TlsContexts, seconds: float) -> None:
        self._runtime = runtime
        self._settings = settings
        self._contexts = contexts
        self._limits = replace(
            settings.limits,
            connect_seconds=min(seconds, settings.limits.connect_seconds),
            first_byte_seconds=seconds,
            silence_seconds=seconds,
            stalled_reader_seconds=seconds,
        )
        self._semaphore = DeferredSemaphore(_MAX_CONCURRENT)

    def probe(self, link: ProbedLink) -> Deferred[ProbeResult]:
        return self._semaphore.run(self._timed, link)

    async def _timed(self, link: ProbedLink) -> ProbeResult:
        began = self._runtime.clock.seconds()
        verdict = await self._verdict(link)
        if link.alias and verdict.state == "failed":
            verdict = verdict._replace(advice=f"{verdict.advice} {_ALIAS_ADVICE}".strip())
        return ProbeResult(link, verdict, self._runtime.clock.seconds() - began)

    async def _verdict(self, link: ProbedLink) -> ProbeVerdict:
        endpoint = link.endpoint
        if isinstance(endpoint, Folder):
            return await self._runtime.in_thread(partial(probe_folder, endpoint.path, self._limits))
        if isinstance(endpoint, ServiceUrl):
            return await self._keys(endpoint)
        url = link.alias or endpoint.url
        try:
            if isinstance(endpoint, Upstream):
                return await self._upstream(link, endpoint, url)
            if url.scheme == "https":
                request = request_head(url, f"{url.path}/metadata", b"Accept: application/fhir+json\r\n")
                return judge_response(await self._send(url, endpoint.tls, request), link.kind)
            return await self._syslog(endpoint)
        except (LinkError, OSError) as error:
            return judge_error(LinkError.raised(error), url)

    async def _upstream(self, link: ProbedLink, upstream: Upstream, base: BaseUrl) -> ProbeVerdict:
        if upstream.oauth:
            credentials = ClientCredentials(
                self._runtime, upstream.oauth, self._contexts, self._limits, _skip_audit
            )
            try:
                upstream = replace(upstream, authorization=await credentials.authorization())
            except Refusal as refusal:
                return ProbeVerdict("failed", "token", f"no token from {refusal.detail}", _TOKEN_ADVICE)
        if link.kind == "xds":
            return await self._xds(link, upstream, base)
        if upstream.soap:
            return await self._soap(link, upstream, base)
        response, search_response = await self._request_study(link, upstream, base, "", _ACCEPT_IMAGES), None
        if response.status == 404 and link.kind == "source":
            # A wrong path gives 404 too, but only the right one answers a search, with an empty list.
            with contextlib.suppress(LinkError):
                search_response = await self._request_study(link, upstream, base, "/series", _ACCEPT_JSON)
        return judge_response(response, link.kind, search_response)

    async def _request_study(
        self, link: ProbedLink, upstream: Upstream, base: BaseUrl, below: str, accept: bytes
    ) -> ProbeResponse:
        uid = new_uid()
        target = Target(link.name, uid, parse_resource(f"/studies/{uid}{below}"), b"", b"", "")
        backend = WadoBackend(self._http(link, upstream), PatientCache(self._runtime.clock.seconds))
        lines = backend.header_lines(self._retrieval(target, {b"accept": [accept]}))
        path = request_target(base, target, is_gateway=link.kind == "community")
        # A redirect that drops the made-up UID could lead to a real study.
        return await self._follow(upstream, base, path, lines, required_uid=uid)

    async def _soap(self, link: ProbedLink, upstream: Upstream, base: BaseUrl) -> ProbeVerdict:
        ids = (link.name, new_uid()) if link.kind == "community" else (self._settings.community, link.name)
        document = InstanceRef(*ids, new_uid(), new_uid(), new_uid())
        target = Target(*ids, parse_resource(f"/studies/{document.study}"), b"", b"", "")
        lines, body = soap.imaging_request(link.kind, str(upstream.url), document)
        response = await self._post(link, upstream, base, target, lines, body)
        return soap.judge_imaging_response(response, link.kind, upstream, document.instance, self._limits)

    async def _xds(self, link: ProbedLink, upstream: Upstream, base: BaseUrl) -> ProbeVerdict:
        assert self._settings.xds is not None
        uid = new_uid()
        lines, body = soap.xds_request(link.name, str(upstream.url), self._settings.xds.patient_domain, uid)
        target = Target("", "", parse_resource("/studies"), b"", b"", "")
        response = await self._post(link, upstream, base, target, lines, body)
        return soap.judge_xds_response(response, link.name, uid, self._limits)

    async def _post(
        self, link: ProbedLink, upstream: Upstream, base: BaseUrl, target: Target, lines: bytes, body: bytes
    ) -> ProbeResponse:
        lines = self._http(link, upstream).header_lines(self._retrieval(target, {})) + lines
        return await self._follow(upstream, base, base.path or "/", lines, body=body)

    def _retrieval(self, target: Target, fields: Fields) -> Retrieval:
        settings = self._settings
        # Under this node's own pseudonym, so that a route which leads back here shows as a loop.
        via = tuple(pseudonym(listener, settings) for listener in settings.listeners[:1]) or ("xcwado",)
        return Retrieval(target, fields, f"probe-{secrets.token_hex(8)}", via)

    def _http(self, link: ProbedLink, upstream: Upstream) -> HttpUpstream:
        """The gateway's client for this link, used only for its header lines.

        It sends nothing, because its Refusal would not tell at which step the link failed.
        """
        is_gateway = link.kind == "community"
        return HttpUpstream(
            self._runtime,
            upstream,
            is_gateway=is_gateway,
            pools={},
            limits=self._limits,
            tls_failed=_skip_audit,
        )

    async def _follow(
        self,
        upstream: Upstream,
        base: BaseUrl,
        path: str,
        lines: bytes,
        required_uid: str = "",
        body: bytes = b"",
    ) -> ProbeResponse:
        """Send a request, following redirects to allowed bases while the path keeps `required_uid`."""
        for _ in range(self._limits.redirects + 1):
            head = request_head(base, path, lines, "POST" if body else "GET")
            response = await self._send(base, upstream.tls, head, body)
            current = f"{base.scheme}://{base.authority}{path}"
            onward = follow(response.location, current, (upstream.url, *upstream.aliases))
            if (
                response.status not in REDIRECTS
                or onward is None
                or required_uid not in onward[1].partition("?")[0]
            ):
                break
            base, path = onward
        return response

    async def _send(self, url: BaseUrl, tls: Tls | None, request: bytes, body: bytes = b"") -> ProbeResponse:
        context = self._contexts[tls] if tls and url.scheme == "https" else None
        pool = ConnectionPool(self._runtime, url.address, context, self._limits)
        try:
            return await _ProbeCall(pool, request, body).done
        finally:
            pool.close()

    async def _syslog(self, repository: AuditRepository) -> ProbeVerdict:
        """Open a syslog connection and close it in order, without sending a record."""
        context = self._contexts[repository.tls] if repository.tls else None
        connection = new_link(self._runtime, repository, context, self._limits)
        try:
            await connection.open()
            if repository.url.scheme == "udp":
                return ProbeVerdict("unknown", "delivery", _UDP_FINDING)
            await connection.confirm()
        finally:
            connection.close()
        return ProbeVerdict(
            "ok", "trust", "it kept the connection and closed it in order; no record was sent"
        )

    async def _keys(self, service: ServiceUrl) -> ProbeVerdict:
        from xcwado.auth.tokens.verifier import NO_KEYS, fetch_keys  # loads joserfc

        try:
            keys = await fetch_keys(self._runtime, service, self._contexts[service.tls], self._limits)
        except LinkError as error:
            if error.cause is Cause.UNUSABLE_ANSWER:
                return ProbeVerdict("failed", "HTTP", str(error), _JWKS_ADVICE)
            return judge_error(error, service.base)
        if not keys:
            return ProbeVerdict("failed", "HTTP", NO_KEYS, _JWKS_ADVICE)
        return ProbeVerdict("ok", "HTTP", f"it publishes {counted(len(keys), 'usable signing key')}")


def _skip_audit(*_: object) -> None:
    """A probe's TLS failures are shown, not audited."""


class _ProbeCall:
    """One HTTP request, which is a SOAP POST if it has a `body`.

    `done` fires with a ProbeResponse, or fails with LinkError. Only the start of an error's body or of a SOAP
    response is read.
    """

    def __init__(self, pool: ConnectionPool, request: bytes, body: bytes) -> None:
        self._head: ReplyHead | None = None
        self._body = b""
        self._soap = bool(body)
        self._call = HttpCall(pool, request, self, (lambda: iter([body])) if body else None)
        self.done: Deferred[ProbeResponse] = Deferred(lambda _: self._call.stopProducing())
        self._call.start()

    def head_received(self, head: ReplyHead) -> None:
        self._head = head
        if head.status < 400 and not (self._soap and head.status == 200 and head.length != 0):
            self._finish(head)

    def body_received(self, data: bytes, last: bool) -> None:
        assert self._head is not None
        self._body += data
        if last or len(self._body) >= (_SOAP_BYTES if self._soap else TEXT_BYTES):
            self._finish(self._head)

    def link_failed(self, error: LinkError) -> None:
        if self._head is None or self._head.status == 200:
            self.done.errback(error)
        else:
            self._finish(self._head)

    def _finish(self, head: ReplyHead) -> None:
        self._call.stopProducing()
        content_type, location = (head.fields.get(name, [b""])[0] for name in (b"content-type", b"location"))
        self.done.callback(ProbeResponse(head.status, content_type, location.decode("latin-1"), self._body))
