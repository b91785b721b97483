"""What a caller is told in place of an upstream's address. No I/O."""

from collections.abc import Sequence
from typing import NamedTuple

from xcwado.backends.base import BackendHead
from xcwado.dicomweb.gate import NO_HEADER
from xcwado.dicomweb.links import find_resource, has_host, location_before, resolve, shows_address
from xcwado.dicomweb.sealing import LinkSeal
from xcwado.dicomweb.uri import Target, location_path
from xcwado.dicomweb.warnings import INCOMPLETE_HEADER


class PublicNames(NamedTuple):
    """The gateway's own names, for the reply to one request."""

    public_url: str  # the listener's
    target: Target
    has_ids: bool  # the listener's URLs name a community and a location
    from_gateway: bool  # the upstream's do too
    agent: str
    hosts: Sequence[str]  # the upstreams'
    seal: LinkSeal

    def warnings(self, head: BackendHead) -> list[tuple[bytes, bytes]]:
        headers = [(b"Warning", warning.header(self.agent)) for warning in head.warnings]
        return [*headers, (INCOMPLETE_HEADER, b"true")] if head.incomplete else headers

    def ids(self, prefix: str = "") -> str:
        """What our URLs have between the listener's and "/studies", where an upstream's link has `prefix`."""
        if not self.has_ids:
            return ""
        community, location = self.target[:2]
        if self.from_gateway:  # which may have served from another location, chosen by a RetrieveURL
            location = location_before(prefix, community) or location
        return location_path(community, location)

    def relocate(self, link: str) -> str | None:
        """Our link to the same resource; None if it names no DICOMweb resource."""
        prefix, resource = find_resource(link.partition("?")[0])
        return resource and self.public_url + self.ids(prefix) + resource.path


class LinkRewriter:
    """The rewriting of the links in one reply. `header` must be that of the data set that has them."""

    def __init__(self, names: PublicNames, head: BackendHead) -> None:
        self.header = NO_HEADER
        self._names, self._source_url = names, head.source_url
        self._url = ""
        self.data_set_began()

    def data_set_began(self) -> None:
        if self._source_url is not None:
            self._url = self._source_url()

    def retrieve_url(self, link: str) -> str:
        return self._names.relocate(link) or self._names.public_url + self._names.ids()

    def bulk_data(self, link: str) -> str:
        """A link under its own instance, with no query, if possible: only that can be checked and audited."""
        names, asked = self._names, self._names.target.resource
        own = (
            asked.study or self.header.study,
            self.header.series or asked.series,
            self.header.sop_instance or asked.instance,
        )
        url = resolve(link, self._url or asked.path, *own[:2])
        path, mark, query = url.partition("?")
        prefix, resource = find_resource(path)
        ids, tail = names.ids(prefix), ""
        if resource is None:
            tail = names.seal.seal(ids, url, *own) if has_host(url, names.hosts) else ""
        else:
            plain = resource.path + mark + query
            is_own = resource.kind == "bulkdata" and resource.study == own[0]
            if is_own and (query or not resource.instance) and (base := self._upstream_base(ids)):
                tail = names.seal.seal(ids, base + plain, *(resource[2:] if resource.instance else own))
            if not tail and not shows_address(query, names.hosts):
                tail = plain
        return names.public_url + ids + (tail or f"/studies/{asked.study or 0}/bulkdata/withheld")

    def _upstream_base(self, ids: str) -> str:
        """Its URL up to "/studies", at the location in `ids`. A link's own may differ, as behind a proxy."""
        base = find_resource(self._url.partition("?")[0])[0].removeprefix("/")
        usual = self._names.ids()
        return base.removesuffix(usual) + ids if self._names.from_gateway and base.endswith(usual) else base
