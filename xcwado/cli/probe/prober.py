"""Trying each configured link as the gateway would use it, but moving no image and no audit record."""

import contextlib
import secrets
import uuid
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
from xcwado.cli.probe.folder import try_folder
from xcwado.cli.probe.verdicts import LinkKind, ProbeResponse, ProbeVerdict, Step, judge_error, judge_response
from xcwado.config.settings import AuditRepository, BaseUrl, Folder, ServiceUrl, Settings, Tls, Upstream
from xcwado.dicomweb.links import follow
from xcwado.dicomweb.media import DICOM, MULTIPART
from xcwado.dicomweb.uri import Target, parse_resource
from xcwado.gateway.routing import pseudonym
from xcwado.net.client import ConnectionPool, HttpCall
from xcwado.net.errors import Cause, LinkError
from xcwado.net.http1 import Fields, ReplyHead
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContexts
from xcwado.refusal import Refusal

AT_ONCE = 32

_STEPS: dict[str, tuple[Step, ...]] = {
    "https": ("name", "TCP", "TLS", "trust", "HTTP"),
    "http": ("name", "TCP", "HTTP"),
    "tls": ("name", "TCP", "TLS", "trust"),
    "udp": ("name", "delivery"),
}
_MATCHES = b"application/dicom+json"
_IMAGES = f'{MULTIPART}; type="{DICOM}"; transfer-syntax=*'.encode()
_ALIAS = "An alias is called only when a redirect leads there."
_TOKEN = "Check token_url, client_id, the secret, scope, resource and tls under credentials."
_JWKS = "Check that jwks is the jwks_uri of the issuer's metadata."
_UDP = "nothing was sent: UDP has no answer, so only the repository can show that records arrive"


class ProbedLink(NamedTuple):
    kind: LinkKind
    name: str  # the key in the configuration; a repository's host; a listener's role
    place: Upstream | Folder | AuditRepository | ServiceUrl
    alias: BaseUrl | None = None

    @property
    def url(self) -> BaseUrl | None:
        if isinstance(self.place, ServiceUrl):
            return self.place.base
        return None if isinstance(self.place, Folder) else self.alias or self.place.url

    @property
    def where(self) -> str:
        return str(self.place.path if isinstance(self.place, Folder) else self.url)

    @property
    def steps(self) -> tuple[Step, ...]:
        return _STEPS[self.url.scheme] if self.url else ("files",)


class ProbeResult(NamedTuple):
    link: ProbedLink
    verdict: ProbeVerdict
    seconds: float


def links_of(settings: Settings) -> Iterator[ProbedLink]:
    places: list[tuple[LinkKind, str, Upstream | Folder]] = []
    places += (("community", name, place) for name, place in settings.communities.items())
    places += (("source", name, place) for name, place in settings.sources.items())
    for key, upstream in settings.xds.upstreams.items() if settings.xds else ():
        places.append(("xds", key.removeprefix("xds.").removeprefix("repositories."), upstream))
    for kind, name, place in places:
        yield ProbedLink(kind, name, place)
        for alias in place.aliases if isinstance(place, Upstream) else ():
            yield ProbedLink(kind, name, place, alias)
    for repository in settings.audit.repositories:
        yield ProbedLink("repository", repository.url.address.host, repository)
    for listener in settings.listeners:
        if listener.tokens and isinstance(listener.tokens.keys, ServiceUrl):
            yield ProbedLink("keys", listener.role, listener.tokens.keys)


def _made_up() -> str:
    return f"2.25.{uuid.uuid4().int}"  # PS3.5 B.2: no one else will ever have this one


class Prober:
    def __init__(self, runtime: Runtime, settings: Settings, contexts: TlsContexts, seconds: float) -> None:
        """`seconds` bounds each wait."""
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
        self._turns = DeferredSemaphore(AT_ONCE)

    def probe(self, link: ProbedLink) -> Deferred[ProbeResult]:
        return self._turns.run(self._timed, link)

    async def _timed(self, link: ProbedLink) -> ProbeResult:
        began = self._runtime.clock.seconds()
        verdict = await self._verdict(link)
        if link.alias and verdict.state == "failed":
            verdict = verdict._replace(advice=f"{verdict.advice} {_ALIAS}".strip())
        return ProbeResult(link, verdict, self._runtime.clock.seconds() - began)

    async def _verdict(self, link: ProbedLink) -> ProbeVerdict:
        place = link.place
        if isinstance(place, Folder):
            return await self._folder(place)
        if isinstance(place, ServiceUrl):
            return await self._keys(place)
        url = link.alias or place.url
        try:
            if isinstance(place, Upstream):
                return await self._upstream(link, place, url)
            if url.scheme == "https":
                request = request_head(url, f"{url.path}/metadata", b"Accept: application/fhir+json\r\n")
                return judge_response(await self._ask(url, place.tls, request), link.kind)
            return await self._syslog(place)
        except (LinkError, OSError) as error:
            return judge_error(LinkError.raised(error), url)

    async def _upstream(self, link: ProbedLink, upstream: Upstream, base: BaseUrl) -> ProbeVerdict:
        if upstream.oauth:
            credentials = ClientCredentials(
                self._runtime, upstream.oauth, self._contexts, self._limits, _ignore
            )
            try:
                upstream = replace(upstream, authorization=await credentials.authorization())
            except Refusal as refusal:
                return ProbeVerdict("failed", "token", f"no token from {refusal.detail}", _TOKEN)
        if link.kind == "xds":
            return await self._xds(link, upstream, base)
        if upstream.soap:
            return await self._soap(link, upstream, base)
        answer, searched = await self._ask_for_study(link, upstream, base, "", _IMAGES), None
        if answer.status == 404 and link.kind == "source":
            # A wrong path gives 404 too, but only the right one answers a search, with an empty list.
            with contextlib.suppress(LinkError):
                searched = await self._ask_for_study(link, upstream, base, "/series", _MATCHES)
        return judge_response(answer, link.kind, searched)

    async def _ask_for_study(
        self, link: ProbedLink, upstream: Upstream, base: BaseUrl, below: str, accept: bytes
    ) -> ProbeResponse:
        uid = _made_up()
        target = Target(link.name, uid, parse_resource(f"/studies/{uid}{below}"), b"", b"", "")
        backend = WadoBackend(self._http(link, upstream), PatientCache(self._runtime.clock.seconds))
        lines = backend.header_lines(self._retrieval(target, {b"accept": [accept]}))
        path = request_target(base, target, is_gateway=link.kind == "community")
        # A redirect that drops the made-up UID could lead to a real study.
        return await self._follow(upstream, base, path, lines, keeping=uid)

    async def _soap(self, link: ProbedLink, upstream: Upstream, base: BaseUrl) -> ProbeVerdict:
        ids = (link.name, _made_up()) if link.kind == "community" else (self._settings.community, link.name)
        document = InstanceRef(*ids, _made_up(), _made_up(), _made_up())
        target = Target(*ids, parse_resource(f"/studies/{document.study}"), b"", b"", "")
        lines, body = soap.imaging_request(link.kind, str(upstream.url), document)
        lines = self._http(link, upstream).header_lines(self._retrieval(target, {})) + lines
        answer = await self._follow(upstream, base, base.path or "/", lines, body=body)
        return soap.judge_imaging_response(answer, link.kind, upstream, document.instance, self._limits)

    async def _xds(self, link: ProbedLink, upstream: Upstream, base: BaseUrl) -> ProbeVerdict:
        assert self._settings.xds is not None
        uid = _made_up()
        lines, body = soap.xds_request(link.name, str(upstream.url), self._settings.xds.patient_domain, uid)
        target = Target("", "", parse_resource("/studies"), b"", b"", "")
        lines = self._http(link, upstream).header_lines(self._retrieval(target, {})) + lines
        answer = await self._follow(upstream, base, base.path or "/", lines, body=body)
        return soap.judge_xds_response(answer, link.name, uid, self._limits)

    def _retrieval(self, target: Target, fields: Fields) -> Retrieval:
        settings = self._settings
        # Under this node's own pseudonym, so that a route which leads back here shows as a loop.
        via = tuple(pseudonym(listener, settings) for listener in settings.listeners[:1]) or ("xcwado",)
        return Retrieval(target, fields, f"probe-{secrets.token_hex(8)}", via)

    def _http(self, link: ProbedLink, upstream: Upstream) -> HttpUpstream:
        """Only for its header lines: a Refusal would not tell at which step a link failed."""
        is_gateway = link.kind == "community"
        return HttpUpstream(
            self._runtime, upstream, is_gateway=is_gateway, pools={}, limits=self._limits, tls_failed=_ignore
        )

    async def _follow(
        self, upstream: Upstream, base: BaseUrl, path: str, lines: bytes, keeping: str = "", body: bytes = b""
    ) -> ProbeResponse:
        for _ in range(self._limits.redirects + 1):
            head = request_head(base, path, lines, "POST" if body else "GET")
            answer = await self._ask(base, upstream.tls, head, body)
            current = f"{base.scheme}://{base.authority}{path}"
            onward = follow(answer.location, current, (upstream.url, *upstream.aliases))
            if answer.status not in REDIRECTS or onward is None or keeping not in onward[1].partition("?")[0]:
                break
            base, path = onward
        return answer

    async def _ask(self, url: BaseUrl, tls: Tls | None, request: bytes, body: bytes = b"") -> ProbeResponse:
        context = self._contexts[tls] if tls and url.scheme == "https" else None
        pool = ConnectionPool(self._runtime, url.address, context, self._limits)
        try:
            return await ask(pool, request, body)
        finally:
            pool.close()

    async def _syslog(self, repository: AuditRepository) -> ProbeVerdict:
        """A round of delivery with no records in it."""
        context = self._contexts[repository.tls] if repository.tls else None
        connection = new_link(self._runtime, repository, context, self._limits)
        try:
            await connection.open()
            if repository.url.scheme == "udp":
                return ProbeVerdict("unknown", "delivery", _UDP)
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
                return ProbeVerdict("failed", "HTTP", str(error), _JWKS)
            return judge_error(error, service.base)
        if not keys:
            return ProbeVerdict("failed", "HTTP", NO_KEYS, _JWKS)
        return ProbeVerdict("ok", "HTTP", f"it publishes {counted(len(keys), 'usable signing key')}")

    async def _folder(self, folder: Folder) -> ProbeVerdict:
        return await self._runtime.in_thread(partial(try_folder, folder.path, self._limits))


def _ignore(*_: object) -> None:
    """A probe's TLS failures are shown, not audited."""


_TEXT_BYTES = 1024
_SOAP_BYTES = 256 * 1024


def ask(pool: ConnectionPool, request: bytes, soap: bytes = b"") -> Deferred[ProbeResponse]:
    """`soap` is the body of a POST. Fails with LinkError."""
    return _ProbeCall(pool, request, soap).done


class _ProbeCall:
    def __init__(self, pool: ConnectionPool, request: bytes, soap: bytes) -> None:
        self._head: ReplyHead | None = None
        self._body = b""
        self._soap = bool(soap)
        self._call = HttpCall(pool, request, self, (lambda: iter([soap])) if soap else None)
        self.done: Deferred[ProbeResponse] = Deferred(lambda _: self._call.stopProducing())
        self._call.start()

    def head_received(self, head: ReplyHead) -> None:
        self._head = head
        if head.status < 400 and not (self._soap and head.status == 200 and head.length != 0):
            self._finish(head)

    def body_received(self, data: bytes, last: bool) -> None:
        assert self._head is not None
        self._body += data
        if last or len(self._body) >= (_SOAP_BYTES if self._soap else _TEXT_BYTES):
            self._finish(self._head)

    def link_failed(self, error: LinkError) -> None:
        if self._head is None or self._head.status == 200:
            self.done.errback(error)
        else:
            self._finish(self._head)

    def _finish(self, head: ReplyHead) -> None:
        self._call.stopProducing()
        content_type, location = (
            head.fields.get(name, [b""])[0].decode("latin-1") for name in (b"content-type", b"location")
        )
        text = self._body[:_TEXT_BYTES].decode(errors="replace")
        media_type = content_type.partition(";")[0].strip().lower()
        self.done.callback(
            ProbeResponse(head.status, media_type, text, location, content_type.encode("latin-1"), self._body)
        )
