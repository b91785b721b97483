"""Finding out whether a folder lacks a listed instance, when its reply is of pictures or bulk data."""

from xcwado.backends.base import Backend, Retrieval, Sink
from xcwado.backends.instance_filter import marked_as_lacking
from xcwado.backends.survey.instances import survey
from xcwado.backends.survey.reader import ReadingStream
from xcwado.config.settings import Limits
from xcwado.manifests.model import Listing


class ShortageCheck(ReadingStream):
    """A Stream of a folder's reply, which becomes a 206 if the folder lacks an instance of `owed`.

    The head usually counts every listed instance. If it counts fewer, the others may merely have nothing to
    add, so the reply is dropped and asked for again after a survey.
    """

    def __init__(
        self, source: Backend, owed: Listing, limits: Limits, retrieval: Retrieval, sink: Sink
    ) -> None:
        super().__init__(source, retrieval, sink)
        self._owed, self._limits = owed, limits

    async def send(self) -> None:
        head = await self.reader.request(self.retrieval)
        counted = sum(content.instances for content in head.contents)
        listed = sum(map(len, (self.retrieval.only or {}).values()))
        if head.status == 200 and 0 < counted < listed:
            found = await survey(self.reader, self.retrieval, self._limits)
            head = await self.reader.request(self.retrieval)
            head = marked_as_lacking(head) if found.lacks(self._owed) else head
        await self.relay(head)
