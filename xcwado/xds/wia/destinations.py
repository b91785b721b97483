"""The configured source or community for each place that a manifest names."""

from typing import NamedTuple

from xcwado.config.settings import Folder, Upstream
from xcwado.dicom.uid import is_token
from xcwado.dicomweb.uri import Resource, Target
from xcwado.gateway import routing
from xcwado.gateway.context import RequestContext
from xcwado.gateway.routing import RouteKind
from xcwado.manifests.model import Listing
from xcwado.refusal import Refusal
from xcwado.xds.wia.locations import ListedBackend, RetrieveLocation

_MAX_RETRIEVE_URL = 1024  # a longer one could take the onward request past a peer's limit


class Destination(NamedTuple):
    """A backend, and the location that it is told of. Series with the same one come in one request."""

    kind: RouteKind
    name: str
    location: RetrieveLocation


class ManifestRouter:
    """The router of one request to the XDS-I endpoint, whose `target` names no community and no location."""

    def __init__(self, context: RequestContext, target: Target) -> None:
        self._context, self._target, self._settings = context, target, context.config.settings
        self._known: dict[RetrieveLocation, Destination | str] = {}

    def destination(self, location: RetrieveLocation) -> Destination | str:
        """The backend for a location that a manifest names, or else the reason why it cannot be asked."""
        if location not in self._known:
            self._known[location] = self._route(self._by_title(location))
        return self._known[location]

    def settings_of(self, destination: Destination) -> Upstream | Folder:
        settings = self._settings
        return (settings.sources if destination.kind == "source" else settings.communities)[destination.name]

    def backend(self, destination: Destination, resource: Resource, listing: Listing) -> ListedBackend:
        """A backend that gives what `listing` has of `resource`, and nothing else."""
        context = self._context
        return ListedBackend(
            context.config.backends[destination.kind, destination.name],
            self._target_at(destination.location)._replace(resource=resource),
            listing,
            context.node.runtime,
            self._settings.limits,
            isinstance(self.settings_of(destination), Folder),
        )

    def _by_title(self, location: RetrieveLocation) -> RetrieveLocation:
        """With its first usable AE title as its location. One that names no source here is passed over."""
        is_local = location.community == self._settings.community
        title = next(filter(self._settings.source_named if is_local else is_token, location.ae_titles), "")
        return location._replace(location=location.location or title, ae_titles=())

    def _route(self, location: RetrieveLocation) -> Destination | str:
        settings = self._settings
        try:
            route = routing.route_listed(self._target_at(location), self._context.config.listener, settings)
        except Refusal as refusal:
            return refusal.cause
        if route.kind == "source":
            location = RetrieveLocation(location.community, route.name, "")
        elif settings.communities[route.name].soap or len(location.retrieve_url) > _MAX_RETRIEVE_URL:
            location = location._replace(retrieve_url="")
        return Destination(route.kind, route.name, location)

    def _target_at(self, location: RetrieveLocation) -> Target:
        return self._target._replace(
            community=location.community,
            location=location.location,
            retrieve_url=location.retrieve_url,
            query=self._target.source_query,
        )
