"""The rendering of one listed instance at an archive, which may show only its first frame and not say so."""

from xcwado.backends.base import Backend, BackendHead, Retrieval, Sink, Stream
from xcwado.backends.fallback import Attempt
from xcwado.backends.published.heads import VettedHead, vetted
from xcwado.backends.streams import ForwardingStream
from xcwado.backends.survey.first_frame import of_several_frames
from xcwado.backends.survey.instances import describe
from xcwado.backends.survey.reader import SourceReader
from xcwado.config.settings import Limits
from xcwado.dicomweb.bulk import inner_range
from xcwado.net.runtime import start_task
from xcwado.refusal import Refusal


class InstanceRendering(ForwardingStream):
    """A Stream of an instance's rendered resource that has every frame, or says that it has not.

    A caller who accepts a multipart gets the reply of `joined` for an image of several frames, and for any
    instance if a multipart is its first choice. Otherwise it gets the archive's own reply.
    """

    def __init__(
        self, source: Backend, joined: Attempt, limits: Limits, retrieval: Retrieval, sink: Sink
    ) -> None:
        super().__init__(sink)
        self._reader, self._joined, self._limits = SourceReader(source), joined, limits
        self._retrieval = retrieval
        self._may_lack_frames = False

    def start(self) -> None:
        start_task(self._choose(), self.fail)

    async def _choose(self) -> None:
        accept = self._retrieval.accepted_types
        if accept and accept[0].name.startswith("multipart/"):
            self.begin(self._joined(self))
            return
        instance = await describe(self._reader, self._retrieval, self._limits)
        has_frames = instance is not None and instance.frames > 1
        stream: Stream
        if has_frames and any(map(inner_range, accept)):
            stream = self._joined(self)
        else:
            self._may_lack_frames = has_frames
            stream = self._reader.source.stream(self._retrieval, self)
        if self.sink is not None:
            self.begin(stream)

    def reply_started(self, head: BackendHead) -> None:
        if self._may_lack_frames:
            try:
                head = VettedHead(*of_several_frames(vetted(head, "rendered")))
            except Refusal as refusal:
                self.fail(refusal)
        super().reply_started(head)

    def end(self) -> Sink | None:
        self._reader.close()
        return super().end()
