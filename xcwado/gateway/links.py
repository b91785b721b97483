"""Links and Warnings as the caller gets them: with our address in place of the upstream's. No I/O."""

from collections.abc import Sequence
from typing import NamedTuple

from xcwado.backends.base import BackendHead
from xcwado.dicomweb.gate import NO_HEADER
from xcwado.dicomweb.links import find_resource, has_host, location_before, resolve, shows_address
from xcwado.dicomweb.sealing import LinkSeal
from xcwado.dicomweb.uri import Target, location_path
from xcwado.dicomweb.warnings import INCOMPLETE_HEADER


class PublicNames(NamedTuple):
    """The names under which the gateway appears in one reply, and the upstreams' hosts that must not."""

    public_url: str  # the listener's
    target: Target
    has_ids: bool  # the listener's URLs name a community and a location
    from_gateway: bool  # the upstream's do too
    agent: str  # our name in a Warning
    hosts: Sequence[str]  # of the upstreams
    seal: LinkSeal

    def warnings(self, head: BackendHead) -> list[tuple[bytes, bytes]]:
        headers = [(b"Warning", warning.header(self.agent)) for warning in head.warnings]
        return [*headers, (INCOMPLETE_HEADER, b"true")] if head.incomplete else headers

    def ids(self, prefix: str = "") -> str:
        """The community and location, as our URLs have them before "/studies".

        `prefix` is what the upstream's link has before its own "/studies".
        """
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
    """The source of new links for one reply, which a Relinker asks for each link that it finds.

    Before the links of each data set, `data_set_began` must be called, and `header` set to that data set's.
    """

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
        """The upstream's URL up to "/studies", at the location in `ids`.

        The base in the link itself is not used, since an archive behind a proxy may not know its own address.
        """
        base = find_resource(self._url.partition("?")[0])[0].removeprefix("/")
        default_ids = self._names.ids()
        return (
            base.removesuffix(default_ids) + ids
            if self._names.from_gateway and base.endswith(default_ids)
            else base
        )
