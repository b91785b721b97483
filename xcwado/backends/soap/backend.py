"""Turns a WADO-RS retrieval into a list of instances, which is all that a SOAP peer can be asked for."""

import re
from urllib.parse import parse_qs

from twisted.internet.defer import Deferred

from xcwado.backends.base import NOT_FOUND, Listing, Order, Retrieval, Sink, Stream
from xcwado.backends.http import HttpUpstream
from xcwado.backends.published.catalogue import Catalogue
from xcwado.backends.relay import Relay
from xcwado.backends.soap.asking import Mailbox
from xcwado.backends.soap.ordering import Ordering
from xcwado.dicomweb.media import DICOM, preferences
from xcwado.dicomweb.negotiation import Offer, acceptable
from xcwado.dicomweb.syntaxes import EVERY_SYNTAX, EXPLICIT
from xcwado.refusal import Refusal
from xcwado.soap.request import Document

_UID = re.compile(r"[0-9][0-9.]{0,63}\Z")
_NO_LIST = (
    "the peer speaks {}, which cannot ask for a whole study or series, and no manifest here lists its "
    "instances; ask for single instances"
)


def syntaxes_for(retrieval: Retrieval) -> list[str]:
    """The transfer syntaxes that its Accept allows, best first. Raises a 406."""
    in_query = parse_qs(retrieval.target.source_query.decode().replace("+", "%2B")).get("accept", [])
    accept = preferences(retrieval.fields.get(b"accept", []), in_query)
    named = [media.parameters.get("transfer-syntax", "") for media in accept]
    known = dict.fromkeys([*EVERY_SYNTAX, *filter(_UID.match, named)])
    offers = [Offer(DICOM, True, syntax, by_default=syntax == EXPLICIT) for syntax in known]
    found = [offer.syntax for _, offer in acceptable(accept, offers)]
    if not found:
        raise Refusal(406, f'a SOAP peer gives only multipart/related; type="{DICOM}"')
    return found


class SoapBackend:
    def __init__(self, http: HttpUpstream, mailbox: Mailbox) -> None:
        self.party, self.hosts = http.party, http.hosts
        self.transaction = "RAD-75" if http.is_gateway else "RAD-69"
        self.http, self.mailbox = http, mailbox
        folder = http.upstream.manifests
        self.catalogue = Catalogue(http.runtime, folder, http.limits) if folder else None

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        if retrieval.order is not None:
            return Ordering(self.http, self.mailbox, retrieval.order, retrieval, sink)
        return _Listed(self, retrieval, sink)

    def close(self) -> None:
        """Its pools are shared, and closed by their owner."""


class _Listed(Relay):
    def __init__(self, backend: SoapBackend, retrieval: Retrieval, sink: Sink) -> None:
        super().__init__(sink)
        self._backend, self._retrieval = backend, retrieval

    def start(self) -> None:
        Deferred.fromCoroutine(self._run())

    async def _run(self) -> None:
        backend, retrieval = self._backend, self._retrieval
        try:
            if retrieval.target.resource.kind != "instances":
                raise Refusal(501, f"the peer speaks {backend.transaction}, which gives only DICOM instances")
            order = Order(self._documents(await self._listing()), syntaxes_for(retrieval))
        except Refusal as refusal:
            if sink := self.end():
                sink.reply_failed(refusal)
            return
        if self.sink is not None:
            self.begin(Ordering(backend.http, backend.mailbox, order, retrieval, self.sink))

    async def _listing(self) -> Listing:
        backend, resource = self._backend, self._retrieval.target.resource
        if resource.instance:
            return {resource.series: frozenset({resource.instance})}
        listing = self._retrieval.only
        if listing is None and backend.catalogue is not None:
            listing = (await backend.catalogue.studies()).get(resource.study)
        if listing and resource.series:
            listing = {resource.series: listing[resource.series]} if resource.series in listing else None
        if not listing:
            raise Refusal(501, _NO_LIST.format(backend.transaction))
        return listing

    def _documents(self, listing: Listing) -> list[Document]:
        target = self._retrieval.target
        by_uid = {
            uid: Document(target.community, target.location, target.resource.study, series, uid)
            for series, instances in listing.items()
            for uid in sorted(instances)
        }
        if not by_uid:
            raise Refusal(404, NOT_FOUND)
        return list(by_uid.values())
