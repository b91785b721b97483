"""The admin listener's resource: /healthz, /readyz and /metrics."""

from collections.abc import Callable

from twisted.web.resource import Resource

from xcwado.net.channel import Request
from xcwado.node.monitoring.metrics import NodeOverview
from xcwado.refusal import Refusal

_TEXT = b"text/plain; charset=utf-8"
_METRICS = b"text/plain; version=0.0.4; charset=utf-8"


class AdminResource(Resource):
    isLeaf = True

    def __init__(self, overview: Callable[[], NodeOverview]) -> None:
        Resource.__init__(self)
        self._overview = overview

    def render(self, request: Request) -> bytes:
        status, body = self._answer(request)
        request.setResponseCode(status)
        is_metrics = status == 200 and request.path.startswith(b"/metrics")
        request.responseHeaders.setRawHeaders(b"Content-Type", [_METRICS if is_metrics else _TEXT])
        return body

    def _answer(self, request: Request) -> tuple[int, bytes]:
        try:
            request.check_bodiless()
        except Refusal as refusal:
            return refusal.status, f"{refusal.cause}\n".encode()
        if request.method not in (b"GET", b"HEAD"):
            request.responseHeaders.setRawHeaders(b"Allow", [b"GET, HEAD"])
            return 405, b"only GET and HEAD are allowed\n"
        match request.path.rstrip(b"/"):
            case b"/healthz":
                return 200, b"ok\n"
            case b"/readyz":
                obstacle = self._overview().obstacle
                return (503, f"{obstacle}\n".encode()) if obstacle else (200, b"ready\n")
            case b"/metrics":
                return 200, self._overview().exposition()
        return 404, b"served here: /healthz, /readyz and /metrics\n"
