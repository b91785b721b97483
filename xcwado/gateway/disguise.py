"""What a caller is told in place of an upstream's address. No I/O."""

from collections.abc import Sequence
from typing import NamedTuple

from xcwado.backends.base import BackendHead
from xcwado.dicomweb.gate import NO_HEADER
from xcwado.dicomweb.links import find_resource, is_at, location_before, resolve, shows_address
from xcwado.dicomweb.sealing import LinkSeal
from xcwado.dicomweb.uri import Target, location_path
from xcwado.dicomweb.warnings import INCOMPLETE_HEADER


class Disguise(NamedTuple):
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

    def base(self, prefix: str = "") -> str:
        """Our URL up to "/studies", for an upstream's link that has `prefix` there."""
        if not self.has_ids:
            return self.public_url
        community, location = self.target[:2]
        if self.from_gateway:  # which may have served from another location, chosen by a RetrieveURL
            location = location_before(prefix, community) or location
        return self.public_url + location_path(community, location)

    def relocate(self, link: str) -> str | None:
        """Our link to the same resource; None if it names no DICOMweb resource."""
        prefix, resource = find_resource(link.partition("?")[0])
        return resource and self.base(prefix) + resource.path


class ReplyLinks:
    """The rewriting of the links in one reply. `header` must be that of the data set that has them."""

    def __init__(self, disguise: Disguise, head: BackendHead) -> None:
        self.header = NO_HEADER
        self._disguise = disguise
        self._url = head.url or disguise.target.resource.path

    def retrieve_url(self, link: str) -> str:
        return self._disguise.relocate(link) or self._disguise.base()

    def bulk_data(self, link: str) -> str:
        """A link under its own instance, where possible, since that is what can be checked and audited."""
        disguise, asked = self._disguise, self._disguise.target.resource
        study, series = asked.study or self.header.study, self.header.series or asked.series
        url = resolve(link, self._url, study, series)
        path, mark, query = url.partition("?")
        prefix, resource = find_resource(path)
        base = disguise.base(prefix)
        tail = resource.path + mark + query if resource else ""
        plain = resource is not None and not shows_address(query, disguise.hosts)
        if plain and resource and resource.instance:
            return base + tail
        if tail or is_at(url, disguise.hosts):
            instance = self.header.sop_instance or asked.instance
            if sealed := disguise.seal.seal(tail or url, study, series, instance):
                return base + sealed
        return base + (tail if plain else f"/studies/{asked.study}/bulkdata/withheld")
