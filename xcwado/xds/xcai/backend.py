"""Backend: retrieving from a peer that speaks RAD-69 or RAD-75."""

from collections.abc import Sequence
from functools import partial
from itertools import chain, groupby, islice, zip_longest

from xcwado.backends.base import NOT_FOUND, BatchRequest, InstanceRef, Retrieval, Sink, Stream
from xcwado.backends.budget import DecodingBudget
from xcwado.backends.fallback import Attempt, FallbackStream
from xcwado.backends.http import HttpUpstream
from xcwado.backends.streams import StreamWrapper
from xcwado.dicom.syntaxes import EVERY_SYNTAX, EXPLICIT, IMPLICIT
from xcwado.dicom.uid import NUMERIC_UID
from xcwado.dicomweb.bulk import names_bulk_data, prefers_bulk_data
from xcwado.dicomweb.media import DICOM, Offer, acceptable
from xcwado.manifests.folder import ManifestFolder
from xcwado.manifests.model import Listing
from xcwado.net.runtime import start_task
from xcwado.refusal import Refusal
from xcwado.xds.client.soap_call import AsyncCalls
from xcwado.xds.xcai.backend_call import RetrieveCall
from xcwado.xds.xcai.backend_derived import DerivedStream, StagedInstanceCache
from xcwado.xds.xcai.staging import StagingFileOpener

# Every syntax of the current standard. Those of real-time video come after the usual ones, and those that
# refer to a JPIP server come last, since a peer that converts to one of them sends no pixels.
ANY_SYNTAX = (
    *EVERY_SYNTAX,
    *(f"{IMPLICIT}.{ending}" for ending in ("7.1", "7.2", "7.3", "4.94", "4.95", "4.204", "4.205")),
)
_THUMBNAIL_SAMPLES = (4, 32)  # instances fetched at first, and if none of those gives a thumbnail
NO_SEARCH = "the peer speaks {}, which cannot search"
NO_LIST = (
    "the peer speaks {}, which cannot ask for a whole study or series, and no manifest here lists its "
    "instances; ask for single instances"
)


def syntaxes_for(retrieval: Retrieval) -> list[str]:
    """Return the transfer syntaxes that a retrieval's Accept allows, best first. Raises a 406."""
    accept = retrieval.accepted_types
    named = [media.parameters.get("transfer-syntax", "") for media in accept]
    known = dict.fromkeys([*ANY_SYNTAX, *filter(NUMERIC_UID.match, named)])
    offers = [Offer(DICOM, True, syntax, by_default=syntax == EXPLICIT) for syntax in known]
    found = [offer.syntax for _, offer in acceptable(accept, offers)]
    if not found:
        raise Refusal(406, f'the source gives this as multipart/related; type="{DICOM}", or as bulk data')
    return found


def _sample(documents: Sequence[InstanceRef], size: int) -> list[InstanceRef]:
    """Take one instance from each series in turn, since some series give no thumbnail."""
    series = [list(islice(each, size)) for _, each in groupby(documents, lambda document: document.series)]
    return list(islice(filter(None, chain.from_iterable(zip_longest(*series))), size))


class SoapBackend:
    """The `Backend` for a community that is asked by RAD-75, or a source that is asked by RAD-69.

    A SOAP peer can only be asked for a list of whole instances. A batch from the SOAP front is such a list
    already. A WADO-RS retrieval of a study or series needs a manifest to list them, and is a 501 without one,
    as is any search. Metadata, frames, bulk data and pictures are made here from the instances.
    """

    def __init__(
        self,
        http: HttpUpstream,
        async_calls: AsyncCalls,
        open_staging_file: StagingFileOpener,
        budget: DecodingBudget,
        manifests: ManifestFolder | None,
    ) -> None:
        self.party, self.hosts = http.party, http.hosts
        self.transaction = "RAD-75" if http.is_gateway else "RAD-69"
        self.http, self.async_calls = http, async_calls
        self.cache = StagedInstanceCache(http, open_staging_file, budget)
        self.manifests = manifests  # which say what a study or series holds

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        if retrieval.batch is not None:
            return RetrieveCall(self.http, self.async_calls, retrieval.batch, retrieval, sink)
        return _WadoStream(self, retrieval, sink)

    def close(self) -> None:
        self.cache.close()


class _WadoStream(StreamWrapper):
    """The reply to a WADO-RS retrieval, which starts once its instances have been listed."""

    def __init__(self, backend: SoapBackend, retrieval: Retrieval, sink: Sink) -> None:
        super().__init__(sink)
        self._backend, self._retrieval = backend, retrieval

    def start(self) -> None:
        start_task(self._run(), self.fail)

    async def _run(self) -> None:
        backend, retrieval = self._backend, self._retrieval
        kind = retrieval.target.resource.kind
        if kind == "search":
            raise Refusal(501, NO_SEARCH.format(backend.transaction))
        documents = self._documents(await self._listing())
        if self.sink is not None:
            first, *others = self._attempts(documents)
            self.begin(FallbackStream([first, *others], (406,), self.sink) if others else first(self.sink))

    def _attempts(self, documents: list[InstanceRef]) -> list[Attempt]:
        """The ways to answer, each of which is tried if the one before it gives a 406."""
        kind, accept = self._retrieval.target.resource.kind, self._retrieval.accepted_types
        if kind == "thumbnail":
            few, more = (_sample(documents, size) for size in _THUMBNAIL_SAMPLES)
            last = partial(self._derived, more)
            return [partial(self._derived, few, sample=True), last] if few != more else [last]
        derived = partial(self._derived, documents)
        if kind != "instances" or prefers_bulk_data(accept):
            return [derived]
        as_sent = partial(self._call, BatchRequest(documents, syntaxes_for(self._retrieval)))
        return [as_sent, derived] if any(map(names_bulk_data, accept)) else [as_sent]

    def _call(self, batch: BatchRequest, sink: Sink) -> Stream:
        return RetrieveCall(self._backend.http, self._backend.async_calls, batch, self._retrieval, sink)

    def _derived(self, documents: list[InstanceRef], sink: Sink, sample: bool = False) -> Stream:
        backend, batch = self._backend, BatchRequest(documents, ANY_SYNTAX)
        # As the retrieval's own batch, it ends in good order whatever is missing. DerivedStream counts.
        retrieval = self._retrieval._replace(batch=batch)
        open_call = partial(RetrieveCall, backend.http, backend.async_calls, batch, retrieval)
        return DerivedStream(backend.cache, open_call, len(documents), self._retrieval, sink, sample)

    async def _listing(self) -> Listing:
        backend, resource = self._backend, self._retrieval.target.resource
        if resource.instance:
            return {resource.series: frozenset({resource.instance})}
        listing = self._retrieval.only
        if listing is None and backend.manifests is not None:
            listings = await backend.manifests.listings()
            listing = (await listings.study(resource.study)).listing
        if listing and resource.series:
            listing = {resource.series: listing[resource.series]} if resource.series in listing else None
        if not listing:
            raise Refusal(501, NO_LIST.format(backend.transaction))
        return listing

    def _documents(self, listing: Listing) -> list[InstanceRef]:
        target = self._retrieval.target
        by_uid = {
            uid: InstanceRef(target.community, target.location, target.resource.study, series, uid)
            for series, instances in listing.items()
            for uid in sorted(instances)
        }
        if not by_uid:
            raise Refusal(404, NOT_FOUND)
        return list(by_uid.values())
