"""An archive that is asked for only some instances. Each kind of request is allowed by name."""

from collections import OrderedDict
from functools import partial

from xcwado.backends.base import SOME_INSTANCES, BackendHead, Opener, Retrieval, Sink, Stream
from xcwado.backends.changed_head import changing_head
from xcwado.backends.fallback import FallbackStream
from xcwado.backends.published.joined import FailedInstances, JoinedStream
from xcwado.backends.published.methods import is_value_of
from xcwado.backends.published.thumbnail import ThumbnailStream
from xcwado.backends.streams import RefusedStream
from xcwado.backends.survey.facts import may_show_others
from xcwado.backends.survey.first_frame import FirstFrameCheck, is_rendered_instance
from xcwado.backends.survey.reader import accept_line, related_retrieval
from xcwado.config.settings import Limits
from xcwado.dicomweb.bulk import admits_dicom, inner_range, is_collection, names_bulk_data, prefers_bulk_data
from xcwado.dicomweb.media import part_type
from xcwado.dicomweb.warnings import ReplyWarning, WarningKind
from xcwado.refusal import Refusal

UNCHECKABLE = "this source serves only what is published, and this cannot be checked against its manifests"

_OF_ONE_INSTANCE = frozenset({"rendered", "thumbnail", "frames", "bulkdata"})
# PS3.18 8.3.3 and 8.3.5. A parameter of an archive's own could choose other data than the path does.
_HARMLESS_PARAMETERS = frozenset(
    {"accept", "charset", "annotation", "quality", "viewport", "window", "iccprofile"}
)
_GENERAL_TEXTS = {WarningKind.INCOMPLETE: SOME_INSTANCES.text}
_WARNED = "The source warned about this reply"


class ListedArchive:
    """The means to answer a retrieval that has `only` from an archive or gateway that knows nothing of it.

    A reply whose head has `contents` is made from those instances alone. Any other is of instances or
    metadata, which the ManifestFilter filters. `send` opens one request to the archive.
    """

    def __init__(self, send: Opener, transaction: str, limits: Limits) -> None:
        self._source, self._limits = _VettedSource(send, transaction), limits
        self._failed: FailedInstances = OrderedDict()

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        resource = retrieval.target.resource
        if resource.kind == "metadata":
            return self._source.stream(retrieval, sink)
        if resource.kind == "instances":
            return self._instances(retrieval, sink)
        if not _has_harmless_query(retrieval) or (
            retrieval.link and not is_value_of(resource, retrieval.link)
        ):
            return RefusedStream(sink, Refusal(403, UNCHECKABLE))
        if is_collection(resource):
            return self._joined(retrieval, sink)
        if is_rendered_instance(resource):
            return self._rendered_instance(retrieval, sink)
        if resource.instance and resource.kind in _OF_ONE_INSTANCE:
            return self._source.stream(retrieval, sink)
        if resource.kind == "thumbnail":
            return ThumbnailStream(self._source, self._limits, retrieval, sink)
        return RefusedStream(sink, Refusal(403, UNCHECKABLE))

    def _instances(self, retrieval: Retrieval, sink: Sink) -> Stream:
        """As DICOM or as bulk data: the first that the caller accepts, and that can be had."""
        accept = retrieval.accepted_types
        if not any(map(names_bulk_data, accept)):
            return self._dicom(retrieval, sink)
        others = accept_line(media for media in accept if not names_bulk_data(media))
        dicom = partial(self._dicom, related_retrieval(retrieval, retrieval.target.resource, others))
        bulk_data, takes_dicom = partial(self._joined, retrieval), any(map(admits_dicom, accept))
        if not _has_harmless_query(retrieval):
            return dicom(sink) if takes_dicom else RefusedStream(sink, Refusal(403, UNCHECKABLE))
        if not takes_dicom:
            return bulk_data(sink)
        if prefers_bulk_data(accept):
            return FallbackStream([bulk_data, dicom], (400, 404, 406), sink)
        return FallbackStream([dicom, bulk_data], (400, 406), sink)

    def _dicom(self, retrieval: Retrieval, sink: Sink) -> Stream:
        """The archive may send anything in place of DICOM. With no `contents`, that is filtered too."""
        return changing_head(lambda head: head._replace(contents=()), self._source.stream, retrieval, sink)

    def _joined(self, retrieval: Retrieval, sink: Sink) -> Stream:
        return JoinedStream(self._source, self._failed, self._limits, retrieval, sink)

    def _rendered_instance(self, retrieval: Retrieval, sink: Sink) -> Stream:
        """A multipart if that is the caller's first choice, or is accepted and needed to give every frame."""
        accept, source = retrieval.accepted_types, self._source
        if accept and accept[0].name.startswith("multipart/"):
            return self._joined(retrieval, sink)
        every_frame = self._joined if any(map(inner_range, accept)) else None
        return FirstFrameCheck(source, source.stream, every_frame, self._limits, retrieval, sink)


def _has_harmless_query(retrieval: Retrieval) -> bool:
    return retrieval.parameters.keys() <= _HARMLESS_PARAMETERS


class _VettedSource:
    """A Source whose replies have heads that tell nothing of other instances."""

    def __init__(self, send: Opener, transaction: str) -> None:
        self._send, self.transaction = send, transaction

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        return changing_head(partial(_vetted, retrieval.target.resource.kind), self._send, retrieval, sink)


def _vetted(kind: str, head: BackendHead) -> BackendHead:
    """Replace the text of the Warnings. Raises a 403 for a rendering that could show other instances."""
    if kind in ("rendered", "thumbnail") and any(
        may_show_others(content.sop_class, part_type(head.media)) for content in head.contents
    ):
        raise Refusal(403, UNCHECKABLE, "its picture could show instances that are not listed")
    kinds = dict.fromkeys(warning.kind for warning in head.warnings)
    return head._replace(warnings=[ReplyWarning(_GENERAL_TEXTS.get(each, _WARNED), each) for each in kinds])
