"""The backend for a WADO-RS archive (RAD-107) or another community's gateway (RAD-160)."""

from functools import partial

from xcwado.backends.base import NOT_FOUND, BackendHead, Retrieval, Sink, Stream
from xcwado.backends.changed_head import changing_head
from xcwado.backends.http import READABLE, HttpUpstream, UpstreamRequest
from xcwado.backends.patients.cache import PatientCache
from xcwado.backends.patients.lookup import DECLINED, UpstreamPatients
from xcwado.backends.patients.reply import ReplyWithPatients
from xcwado.backends.published.archive import ListedArchive
from xcwado.backends.streams import RefusedStream, SlicedStream
from xcwado.backends.survey.first_frame import (
    FirstFrameCheck,
    is_rendered_instance,
    may_have_frames,
    of_whole_set,
)
from xcwado.config.settings import BaseUrl
from xcwado.dicomweb.datasets import metadata_type
from xcwado.dicomweb.links import follow
from xcwado.dicomweb.media import requote_accept
from xcwado.dicomweb.uri import Target
from xcwado.refusal import Refusal


def request_target(base: BaseUrl, target: Target, *, is_gateway: bool) -> str:
    """The path and query to send. Only a gateway gets the community, location and RetrieveURL."""
    location, query = (target.location_path, target.query) if is_gateway else ("", target.source_query)
    path = base.path + location + target.resource.path
    return f"{path}?{query.decode('ascii')}" if query else path


def _passes_range(retrieval: Retrieval) -> bool:
    """A range of DICOM instances could leave without the header that names their patient.

    The gateway gives no validators, so no If-Range can match, and then the whole is sent (RFC 9110 13.1.5).
    """
    fields, kind = retrieval.fields, retrieval.target.resource.kind
    return b"range" in fields and b"if-range" not in fields and kind in ("rendered", "bulkdata")


class WadoBackend:
    """A Backend that passes each request on to a DICOMweb service.

    It may make further requests of its own: to learn the patient of a reply that names none (see
    `patients/`), and to keep pictures and bulk data to `Retrieval.only` (see `published/archive.py`).
    """

    def __init__(self, http: HttpUpstream, cache: PatientCache) -> None:
        self.party, self.hosts = http.party, http.hosts
        self.transaction = "RAD-160" if http.is_gateway else "RAD-107"
        self._http = http
        self._patients = UpstreamPatients(http, cache, partial(self._send, readable=(*READABLE, *DECLINED)))
        self._listed = ListedArchive(self._with_patients, self.transaction, http.limits)

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        if retrieval.target.resource.kind == "search":
            return self._send(retrieval, sink)
        if retrieval.link and self._resolve_link(retrieval) is None:
            return RefusedStream(
                sink, Refusal(404, NOT_FOUND, "its link is under neither the url nor the aliases")
            )
        if retrieval.only is not None:
            return self._listed.stream(retrieval, sink)
        resource = retrieval.target.resource
        if resource.kind == "rendered" and not self._http.is_gateway:  # which answers for its own archives
            if not resource.instance:
                return changing_head(of_whole_set, self._with_patients, retrieval, sink)
            if is_rendered_instance(resource) and may_have_frames(self._patients.recall(retrieval)):
                return FirstFrameCheck(self, self._with_patients, None, self._http.limits, retrieval, sink)
        return self._with_patients(retrieval, sink)

    def _with_patients(self, retrieval: Retrieval, sink: Sink) -> Stream:
        return ReplyWithPatients(self._patients, self._send, retrieval, sink)

    def close(self) -> None:
        """There is nothing to close: the connection pools are shared, and their owner closes them."""

    def _send(self, retrieval: Retrieval, sink: Sink, readable: tuple[int, ...] = READABLE) -> Stream:
        http, target = self._http, retrieval.target
        linked = self._resolve_link(retrieval) if retrieval.link else None
        base = linked[0] if linked else http.upstream.url
        path = linked[1] if linked else request_target(base, target, is_gateway=http.is_gateway)
        resource = target.resource
        is_text = resource.kind in ("metadata", "search")
        request = UpstreamRequest(
            path,
            self.header_lines(retrieval),
            readable=readable,
            ranged=_passes_range(retrieval),
            base=base,
            has_links=is_text,
            whole_set=not resource.instance and resource.kind in ("instances", "rendered", "metadata"),
        )
        if not is_text:
            return http.request(request, sink)
        relabelled = _RelabelledStream(http.runtime.reactor, sink)
        return relabelled.wrap(http.request(request, relabelled))

    def _resolve_link(self, retrieval: Retrieval) -> tuple[BaseUrl, str] | None:
        """The base and target of the upstream's own link, if it is under a configured address."""
        return follow(retrieval.link, retrieval.link, self._http.bases)

    def header_lines(self, retrieval: Retrieval) -> bytes:
        """The upstream's usual header lines, with the caller's Accept and any Range that is safe."""
        fields, quoting = retrieval.fields, self._http.upstream.accept_quoting
        lines = self._http.header_lines(retrieval)
        for line in fields.get(b"accept", ()):
            lines += b"Accept: %b\r\n" % (
                line if quoting == "keep" else requote_accept(line, quoting == "quoted")
            )
        if _passes_range(retrieval):
            lines += b"".join([b"Range: %b\r\n" % value for value in fields[b"range"]])
        return lines


class _RelabelledStream(SlicedStream):
    """Metadata or search results, in slices, and with the standard's name for their media type."""

    def reply_started(self, head: BackendHead) -> None:
        media, fields = head.media, head.fields
        label = metadata_type(media)
        if not media.name.startswith("multipart/") and media.name != label:
            fields = fields | {b"content-type": [str(media._replace(name=label)).encode("latin-1")]}
        super().reply_started(head._replace(fields=fields))
