"""Requests to an upstream over HTTP: credentials, redirects, content codings and failures.

This is the part that WADO-RS and SOAP backends share. It knows nothing of what is asked for.
"""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from hashlib import sha256
from typing import TYPE_CHECKING, NamedTuple

from twisted.internet.defer import Deferred

from xcwado.audit.events import Party
from xcwado.backends.base import SOME_INSTANCES, BackendHead, Retrieval, Sink, Stream
from xcwado.backends.content_encoding import Inflater
from xcwado.config.settings import BaseUrl, Limits, Upstream
from xcwado.dicomweb.links import follow
from xcwado.dicomweb.warnings import INCOMPLETE_HEADER, WarningKind, read_warning
from xcwado.net import retry_after
from xcwado.net.client import BodyFactory, ConnectionPool, HttpCall
from xcwado.net.errors import Cause, LinkError
from xcwado.net.http1 import ReplyHead
from xcwado.net.runtime import Runtime, start_task
from xcwado.refusal import HeaderList, Refusal, as_refusal, own_fault

if TYPE_CHECKING:
    from xcwado.auth.oauth import ClientCredentials

READABLE = (200, 204, 206)
REDIRECTS = frozenset({301, 302, 303, 307, 308})

_MAX_WARNINGS = 8  # from one upstream
_INCOMPLETE_FIELD = INCOMPLETE_HEADER.lower()
# Statuses that are passed on to the caller. These texts replace the upstream's own, which may name it.
_RELAYED_CAUSES = {
    400: "rejected the request",
    404: "does not have this resource",
    406: "cannot supply any of the accepted media types",
    410: "no longer has this resource",
    413: "finds the request, or its answer, too large",
    416: "cannot supply this range",
    429: "has had too many requests for now",
    501: "does not implement this request",
    503: "is unavailable for now",
    504: "timed out waiting for its own upstream",
    508: "found a routing loop, or too many hops",
}
_NO_WHOLE_SETS = "cannot serve a whole study or series; ask for single instances"
_UNSATISFIED_RANGE = re.compile(rb"bytes \*/[0-9]{1,19}\Z")
# What a caller is told of an upstream's certificate. The log has the rest, which may name the upstream.
_TLS_CAUSES = {
    Cause.WRONG_NAME: " (wrong name)",
    Cause.UNKNOWN_CA: " (unknown CA)",
    Cause.EXPIRED: " (expired)",
    Cause.REVOKED: " (revoked)",
}


class NotAllowed(Refusal):
    """The 502 for an upstream's 401, 403 or 405, which is about this gateway and not its caller."""


class UpstreamRequest(NamedTuple):
    """One HTTP request to an upstream, and how to treat the statuses of its reply."""

    target: str  # the path and query
    header_lines: bytes
    body: BodyFactory | None = None  # with a body it is a POST, and otherwise a GET
    readable: Collection[int] = READABLE  # the statuses whose reply the sink gets
    relayed: Collection[int] = tuple(_RELAYED_CAUSES)  # error statuses to keep; any other becomes a 502
    ranged: bool = False  # `header_lines` has a Range
    base: BaseUrl | None = None  # one of the upstream's aliases, in place of its url
    has_links: bool = False  # the reply may hold links, so its head needs a `source_url`
    whole_set: bool = False  # it is for a study or series, whose instances could be asked for one by one


class HttpUpstream:
    """An archive, gateway or registry that is reached over HTTP, with its pools and credentials.

    `pools` must have a pool for the upstream's URL and for each alias; they belong to whoever made them.
    `tls_failed` is called for each failed TLS handshake, which must be audited.
    """

    def __init__(
        self,
        runtime: Runtime,
        upstream: Upstream,
        *,
        is_gateway: bool,
        pools: Mapping[BaseUrl, ConnectionPool],
        limits: Limits,
        tls_failed: Callable[[Party, str], None],
        credentials: "ClientCredentials | None" = None,
    ) -> None:
        self.runtime = runtime
        self.upstream = upstream
        self.is_gateway = is_gateway
        self.limits = limits
        self.tls_failed = tls_failed
        self.credentials = credentials
        self.bases = (upstream.url, *upstream.aliases)
        self.pools = pools
        # What messages to the caller call it.
        self.label = "the remote gateway" if is_gateway else "the source"
        self.party: Party | None = Party(str(upstream.url), upstream.url.address.host)
        self.hosts = tuple(base.address.host for base in self.bases)
        self._forwarded = frozenset({b"accept-charset", b"accept-language", *upstream.forward_headers})
        self._own_lines = b"User-Agent: xcwado\r\nAccept-Encoding: identity\r\n"
        if upstream.authorization:
            self._own_lines += b"Authorization: %b\r\n" % upstream.authorization

    def request(self, request: UpstreamRequest, sink: Sink) -> Stream:
        """A stream of the reply, with any gzip or deflate coding undone.

        Redirects are followed only to the upstream's own URL and aliases.
        """
        if self.credentials is None:
            return _HttpStream(self, request, sink)
        return _OAuthStream(self, request, sink, self.credentials)

    def caller_key(self, retrieval: Retrieval) -> bytes:
        """A cache key that is equal for callers whom the upstream cannot tell apart.

        What the upstream told one caller must not be used for a caller with another key.
        """
        if not self.upstream.forward_headers:
            return b""
        forwarded = [retrieval.fields.get(name) for name in self.upstream.forward_headers]
        return sha256(repr(forwarded).encode()).digest()

    def header_lines(self, retrieval: Retrieval) -> bytes:
        """The header lines that every request to this upstream has, forwarded ones included."""
        fields, lines = retrieval.fields, self._own_lines
        for name in fields:
            if name in self._forwarded:
                lines += b"".join([b"%b: %b\r\n" % (name.title(), value) for value in fields[name]])
        via = ", 1.1 ".join(retrieval.via)
        return lines + f"Via: 1.1 {via}\r\nX-Request-Id: {retrieval.request_id}\r\n".encode()


def request_head(base: BaseUrl, target: str, header_lines: bytes, method: str = "GET") -> bytes:
    return f"{method} {target} HTTP/1.1\r\nHost: {base.authority}\r\n".encode() + header_lines + b"\r\n"


def upstream_head(head: ReplyHead, hosts: Iterable[str], *, ranged: bool) -> BackendHead:
    """Convert an upstream's HTTP head, with `hosts` hidden in its warnings.

    `ranged` says that the request had a Range. A 206 means that instances are missing, unless it answers a
    Range and has no Warning.
    """
    status, fields, length, framed = head
    given = fields.get(b"warning", ())
    lacks = _INCOMPLETE_FIELD in fields or (status == 206 and (bool(given) or not ranged))
    if not given and not lacks:
        return BackendHead(status, fields, length, framed)
    kind = WarningKind.INCOMPLETE if lacks else WarningKind.NOTE
    read = BackendHead(
        status, fields, length, framed, tuple(read_warning(w, hosts, kind) for w in given[:_MAX_WARNINGS])
    )
    return read.with_warnings([SOME_INSTANCES]) if lacks and not read.incomplete else read


def _error_headers(head: ReplyHead) -> HeaderList:
    """The headers that a relayed error keeps: the length behind a 416, or when to try again.

    A 413 is temporary only if the upstream says when to retry (RFC 9110 15.5.14).
    """
    if head.status == 416:
        whole = head.fields.get(b"content-range", [b""])[0]
        return [(b"Content-Range", whole)] if _UNSATISFIED_RANGE.match(whole) else []
    given = retry_after.validated(head.fields.get(b"retry-after", [b""])[0])
    if head.status in retry_after.ASKS_TO_WAIT:
        return [(b"Retry-After", given or b"%d" % retry_after.DEFAULT_SECONDS)]
    return [(b"Retry-After", given)] if given and head.status == 413 else []


class _HttpStream:
    """The Stream of one request, through any redirects. An error here or in the sink fails the reply."""

    def __init__(self, http: HttpUpstream, request: UpstreamRequest, sink: Sink) -> None:
        self._http = http
        self._sink = sink
        self._request = request
        self._headers = request.header_lines
        self._redirects = 0
        self._inflater: Inflater | None = None
        self._prepare_call(request.base or http.upstream.url, request.target)

    def _prepare_call(self, base: BaseUrl, target: str) -> None:
        self._base, self._target = base, target
        body = self._request.body
        head = request_head(base, target, self._headers, "POST" if body else "GET")
        self._call = HttpCall(self._http.pools[base], head, self, body)

    @property
    def _url(self) -> str:
        return f"{self._base.scheme}://{self._base.authority}{self._target}"

    def start(self) -> None:
        self._call.start()

    def _abort(self, error: Exception) -> None:
        self.stopProducing()
        self._sink.reply_failed(as_refusal(error))

    def head_received(self, head: ReplyHead) -> None:
        try:
            # A 203 is a 200 that a proxy has handled (PS3.18 8.5).
            self._dispatch(head._replace(status=200) if head.status == 203 else head)
        except Exception as error:  # noqa: BLE001 - the request must end
            self._abort(error)

    def _dispatch(self, head: ReplyHead) -> None:
        if head.status in self._request.readable:
            self._accept(head)
            return
        self._call.stopProducing()
        if head.status in REDIRECTS:
            self._redirect(head)
        else:
            self._sink.reply_failed(self._refusal(head))

    def _accept(self, head: ReplyHead) -> None:
        started = upstream_head(head, self._http.hosts, ranged=self._request.ranged)
        if self._request.has_links:
            url = self._url
            started = started._replace(source_url=lambda: url)
        coding = b",".join(head.fields.get(b"content-encoding", ())).lower()
        if coding in (b"", b"identity") or head.status == 204:
            self._sink.reply_started(started)
        elif coding in (b"gzip", b"x-gzip", b"deflate") and b"content-range" not in head.fields:
            http = self._http
            self._inflater = Inflater(http.runtime.reactor, self._call, self._sink, http.label)
            self._sink.reply_started(started._replace(length=None, framed=True))
        else:
            self._call.stopProducing()
            self._fail(502, "sent a malformed reply", "its Content-Encoding cannot be undone")

    def _redirect(self, head: ReplyHead) -> None:
        http = self._http
        onward = follow(head.fields.get(b"location", [b""])[0].decode("latin-1"), self._url, http.bases)
        self._redirects += 1
        if onward is None:
            why = "the Location is under neither its url nor its aliases"
            self._fail(502, "redirected to an address that is not configured", why)
        elif self._redirects > http.limits.redirects:
            self._fail(502, f"redirected more than {http.limits.redirects} times", "")
        else:
            self._replace_call(*onward)
            self.start()

    def _replace_call(self, base: BaseUrl, target: str) -> None:
        paused = self._call.paused
        self._prepare_call(base, target)
        self._call.paused = paused

    def _refusal(self, head: ReplyHead) -> Refusal:
        status, label = head.status, self._http.label
        if status in self._request.relayed:
            cause = _NO_WHOLE_SETS if status == 501 and self._request.whole_set else _RELAYED_CAUSES[status]
            return Refusal(status, f"{label} {cause}", headers=_error_headers(head))
        if status in (401, 403, 405):
            cause = f"{label} does not allow this gateway, or this request (it answered {status})"
            return NotAllowed(502, cause, str(self._base))
        return Refusal(502, f"{label} failed (it answered {status})", str(self._base))

    def _fail(self, status: int, cause: str, detail: str) -> None:
        where = f"{self._base}: {detail}" if detail else str(self._base)
        self._sink.reply_failed(Refusal(status, f"{self._http.label} {cause}", where))

    def body_received(self, data: bytes, last: bool) -> None:
        try:
            if self._inflater is None:
                self._sink.reply_data(data, last)
            else:
                self._inflater.feed(data, last)
        except Exception as error:  # noqa: BLE001 - the request must end
            self._abort(error)

    def link_failed(self, error: LinkError) -> None:
        if self._inflater is not None:
            self._inflater.stopProducing()
        why, base = str(error), self._base
        if error.stage == "tls":
            try:
                self._http.tls_failed(Party(str(base), base.address.host), f"TLS with {base} failed: {why}")
            except Exception as raised:  # noqa: BLE001 - the request must end
                self._abort(raised)
                return
        if error.cause is Cause.OWN_FAULT:
            self._sink.reply_failed(own_fault(why))
        elif error.timed_out:
            self._fail(504, "was too slow", why)
        elif error.cause is Cause.REFUSED_US:
            self._fail(502, "refused this gateway's certificate", why)
        elif error.stage == "tls":
            self._fail(502, f"could not be authenticated{_TLS_CAUSES.get(error.cause, '')}", why)
        elif error.stage == "http":
            self._fail(502, "sent a broken or malformed reply", why)
        else:
            self._fail(502, "is unreachable", why)

    def pauseProducing(self) -> None:
        (self._inflater or self._call).pauseProducing()

    def resumeProducing(self) -> None:
        (self._inflater or self._call).resumeProducing()

    def stopProducing(self) -> None:
        (self._inflater or self._call).stopProducing()


class _OAuthStream(_HttpStream):
    """An _HttpStream that first gets this node's token, and retries once with a new one after a 401."""

    def __init__(
        self, http: HttpUpstream, request: UpstreamRequest, sink: Sink, credentials: "ClientCredentials"
    ) -> None:
        super().__init__(http, request, sink)
        self._credentials = credentials
        self._other_headers = self._headers
        self._authorization = b""
        self._retried = self._stopped = False
        self._authorizing: Deferred[None] | None = None

    def start(self) -> None:
        self._authorizing = start_task(self._authorize(), self._abort)

    def _abort(self, error: Exception) -> None:
        if not self._stopped:
            super()._abort(error)

    async def _authorize(self) -> None:
        self._authorization = await self._credentials.authorization()
        if not self._stopped:
            self._headers = b"%bAuthorization: %b\r\n" % (self._other_headers, self._authorization)
            self._replace_call(self._base, self._target)
            self._call.start()

    def _dispatch(self, head: ReplyHead) -> None:
        if head.status == 401 and not self._retried and self._credentials.rejected(self._authorization):
            self._retried = True
            self._call.stopProducing()
            self.start()
        else:
            super()._dispatch(head)

    def stopProducing(self) -> None:
        self._stopped = True
        if self._authorizing is not None:
            self._authorizing.cancel()
        super().stopProducing()
