"""The thumbnail of a study or series at an archive, which is that of one of its listed instances."""

import heapq
from itertools import chain, islice, zip_longest

from xcwado.backends.base import NOT_FOUND, Retrieval, Sink
from xcwado.backends.survey.instances import describe
from xcwado.backends.survey.reader import ReadingStream, Source
from xcwado.config.settings import Limits
from xcwado.dicom.uid import is_token
from xcwado.dicomweb.uri import Resource
from xcwado.manifests.model import Listing
from xcwado.refusal import Refusal

_MOST_CANDIDATES = 16
_MOST_REFUSED = 4
_NO_PICTURE = "the source has no image here that is fit for a thumbnail"


def _candidates(listing: Listing) -> list[tuple[str, str]]:
    """One instance from each series in turn, with its series, since some series hold no picture."""
    by_series = [
        [(series, uid) for uid in heapq.nsmallest(_MOST_CANDIDATES, listing[series]) if is_token(uid)]
        for series in heapq.nsmallest(_MOST_CANDIDATES, filter(is_token, listing))
    ]
    return list(islice(filter(None, chain.from_iterable(zip_longest(*by_series))), _MOST_CANDIDATES))


class ThumbnailStream(ReadingStream):
    """A Stream of the thumbnail of the first image in `Retrieval.only` that is fit for one."""

    def __init__(self, source: Source, limits: Limits, retrieval: Retrieval, sink: Sink) -> None:
        super().__init__(source, retrieval, sink)
        self._limits = limits

    async def send(self) -> None:
        target, refusals, passed_over = self.retrieval.target, [], False
        for series, uid in _candidates(self.retrieval.only or {}):
            resource = Resource.at(target.resource.study, series, uid).below("thumbnail")
            retrieval = self.retrieval._replace(
                target=target._replace(resource=resource), only={series: frozenset({uid})}
            )
            instance = await describe(self.reader, retrieval, self._limits)
            if instance is not None and (instance.traits.identifies_patient or not instance.traits.is_image):
                passed_over = True
                continue
            try:
                head = await self.reader.request(retrieval)
            except Refusal as refusal:
                refusals.append(refusal)
                if refusal.status not in (400, 404, 406) or len(refusals) >= _MOST_REFUSED:
                    raise
            else:
                await self.relay(head)
                return
        if refusals:
            raise refusals[-1]
        raise Refusal(406, _NO_PICTURE) if passed_over else Refusal(404, NOT_FOUND)
