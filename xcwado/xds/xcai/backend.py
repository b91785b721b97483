"""Backend: retrieving from a peer that speaks RAD-69 or RAD-75."""

from functools import partial

from xcwado.backends.base import NOT_FOUND, BatchRequest, InstanceRef, Retrieval, Sink, Stream
from xcwado.backends.budget import DecodingBudget
from xcwado.backends.http import HttpUpstream
from xcwado.backends.streams import StreamWrapper
from xcwado.dicom.syntaxes import EVERY_SYNTAX, EXPLICIT
from xcwado.dicom.uid import NUMERIC_UID
from xcwado.dicomweb.media import DICOM, Offer, acceptable
from xcwado.manifests.folder import ManifestFolder
from xcwado.manifests.model import Listing
from xcwado.net.runtime import start_task
from xcwado.refusal import Refusal
from xcwado.xds.client.soap_call import AsyncCalls
from xcwado.xds.xcai.backend_call import RetrieveCall
from xcwado.xds.xcai.backend_derived import DerivedStream, StagedInstanceCache
from xcwado.xds.xcai.staging import StagingFileOpener

_THUMBNAIL_SERIES = 4
NO_SEARCH = "the peer speaks {}, which cannot search"
NO_LIST = (
    "the peer speaks {}, which cannot ask for a whole study or series, and no manifest here lists its "
    "instances; ask for single instances"
)


def syntaxes_for(retrieval: Retrieval) -> list[str]:
    """Return the transfer syntaxes that a retrieval's Accept allows, best first. Raises a 406."""
    accept = retrieval.accepted_types
    named = [media.parameters.get("transfer-syntax", "") for media in accept]
    known = dict.fromkeys([*EVERY_SYNTAX, *filter(NUMERIC_UID.match, named)])
    offers = [Offer(DICOM, True, syntax, by_default=syntax == EXPLICIT) for syntax in known]
    found = [offer.syntax for _, offer in acceptable(accept, offers)]
    if not found:
        raise Refusal(406, f'a SOAP peer gives only multipart/related; type="{DICOM}"')
    return found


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
        if kind == "thumbnail":  # fetch one instance from each of a few series, since some are not images
            documents = list({each.series: each for each in documents}.values())[:_THUMBNAIL_SERIES]
        batch = BatchRequest(documents, syntaxes_for(retrieval) if kind == "instances" else EVERY_SYNTAX)
        open_call = partial(RetrieveCall, backend.http, backend.async_calls, batch, retrieval)
        if self.sink is not None and kind == "instances":
            self.begin(open_call(self.sink))
        elif self.sink is not None:
            self.begin(DerivedStream(backend.cache, open_call, retrieval, self.sink))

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
