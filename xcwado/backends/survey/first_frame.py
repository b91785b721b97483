"""Saying so when an archive gives one picture for several frames, as Orthanc does with a plain 200."""

from collections.abc import Sequence

from xcwado.backends.base import BackendHead, Opener, ReplyContent, Retrieval, Sink
from xcwado.backends.streams import ForwardingStream
from xcwado.backends.survey.instances import describe
from xcwado.backends.survey.reader import Source, SourceReader
from xcwado.config.settings import Limits
from xcwado.dicomweb.uri import Resource
from xcwado.dicomweb.warnings import incomplete
from xcwado.net.runtime import start_task

FIRST_FRAME_ONLY = "Only the first frame of an image is shown"

_ONE_PICTURE_ONLY = "The source gave one picture, which may not show every instance and frame"
_STILL_TYPES = frozenset({"image/jpeg", "image/png", "image/jp2", "image/jph"})
# The common SOP classes that have no frames: CR, DX, mammography, CT, MR, ultrasound and PET.
_SINGLE_FRAME_CLASSES = frozenset(
    f"1.2.840.10008.5.1.4.1.1.{end}" for end in ("1", "1.1", "1.1.1", "1.2", "1.2.1", "2", "4", "6.1", "128")
)


def is_rendered_instance(resource: Resource) -> bool:
    """Whether it is the rendering of one whole instance, and not of some of its frames."""
    return resource.kind == "rendered" and resource.path.endswith(f"/instances/{resource.instance}/rendered")


def may_have_frames(known: Sequence[ReplyContent]) -> bool:
    """Whether an instance may have several frames, given what is known of it, which may be nothing."""
    return not known or any(content.sop_class not in _SINGLE_FRAME_CLASSES for content in known)


def _partial_if_still(head: BackendHead, warning: str) -> BackendHead:
    """The head of a rendering of several frames or instances: a 206 if it can show only one."""
    if head.status == 204 or head.media.name not in _STILL_TYPES:
        return head
    return head._replace(status=206).with_warnings([incomplete(warning)])


def of_whole_set(head: BackendHead) -> BackendHead:
    """The head of an archive's rendering of a study or series: a 206 if it is one picture of maybe more.

    Its `contents` have a SOP class only if the look-up found just one instance.
    """
    return _partial_if_still(head, _ONE_PICTURE_ONLY) if may_have_frames(head.contents) else head


class FirstFrameCheck(ForwardingStream):
    """A Stream of an archive's rendering of one instance, which is a 206 if it leaves frames out.

    It first reads the instance's metadata from `source`, which then knows the patient too. `send` opens the
    request for the rendering. `every_frame`, if given, takes its place for an instance of several frames.
    """

    def __init__(
        self,
        source: Source,
        send: Opener,
        every_frame: Opener | None,
        limits: Limits,
        retrieval: Retrieval,
        sink: Sink,
    ) -> None:
        super().__init__(sink)
        self._reader, self._limits = SourceReader(source), limits
        self._send, self._every_frame = send, every_frame
        self._retrieval = retrieval
        self._frames = 0  # while that is not known

    def start(self) -> None:
        start_task(self._count_frames_first(), self.fail)

    async def _count_frames_first(self) -> None:
        resource = self._retrieval.target.resource
        one = self._retrieval._replace(only={resource.series: frozenset({resource.instance})})
        instance = await describe(self._reader, one, self._limits)
        self._frames = instance.frames if instance else 0
        send = self._every_frame if self._frames > 1 and self._every_frame else self._send
        if self.sink is not None:
            self.begin(send(self._retrieval, self))

    def reply_started(self, head: BackendHead) -> None:
        if self._frames > 1:
            head = _partial_if_still(head, FIRST_FRAME_ONLY)
        elif not self._frames and may_have_frames(head.contents) and any(c.sop_class for c in head.contents):
            head = _partial_if_still(head, _ONE_PICTURE_ONLY)  # only its class could be learnt
        super().reply_started(head)

    def end(self) -> Sink | None:
        self._reader.close()
        return super().end()
