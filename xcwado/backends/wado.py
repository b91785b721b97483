"""A WADO-RS archive (RAD-107) or another community's gateway (RAD-160)."""

from xcwado.backends.base import Retrieval, Sink, Stream
from xcwado.backends.http import HttpUpstream, Question
from xcwado.config.settings import BaseUrl
from xcwado.dicomweb.media import requote_accept
from xcwado.dicomweb.uri import Target


def request_target(base: BaseUrl, target: Target, *, is_gateway: bool) -> str:
    location, query = (target.location_path, target.query) if is_gateway else ("", target.source_query)
    path = base.path + location + target.resource.path
    return f"{path}?{query.decode('ascii')}" if query else path


def _passes_range(retrieval: Retrieval) -> bool:
    """A range of DICOM instances could leave without the header that names their patient."""
    return b"range" in retrieval.fields and retrieval.target.resource.kind in ("rendered", "bulkdata")


class WadoBackend:
    def __init__(self, http: HttpUpstream) -> None:
        self.party, self.hosts = http.party, http.hosts
        self.transaction = "RAD-160" if http.is_gateway else "RAD-107"
        self._http = http

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        http = self._http
        target = request_target(http.upstream.url, retrieval.target, is_gateway=http.is_gateway)
        return http.ask(Question(target, self.header_lines(retrieval), ranged=_passes_range(retrieval)), sink)

    def close(self) -> None:
        """Its pools are shared, and closed by their owner."""

    def header_lines(self, retrieval: Retrieval) -> bytes:
        fields, quoting = retrieval.fields, self._http.upstream.accept_quoting
        lines = self._http.header_lines(retrieval)
        for line in fields.get(b"accept", ()):
            lines += b"Accept: %b\r\n" % (
                line if quoting == "keep" else requote_accept(line, quoting == "quoted")
            )
        if _passes_range(retrieval):
            lines += b"".join([b"Range: %b\r\n" % value for value in fields[b"range"]])
        return lines
