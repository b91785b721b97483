"""Which backend is asked for each instance of a request. No I/O."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from xcwado.backends.base import FailureKind, InstanceFailure, InstanceRef
from xcwado.config.settings import Listener, Settings, Upstream
from xcwado.dicom.uid import is_token
from xcwado.dicomweb.uri import Resource, Target
from xcwado.gateway import routing
from xcwado.gateway.routing import RouteKind
from xcwado.refusal import Refusal
from xcwado.xds.soap.fault import SoapFault

Place = tuple[RouteKind, str]

_NO_COMMUNITY = InstanceFailure(
    FailureKind.MISSING_COMMUNITY, "the request gives no HomeCommunityId for it", 400
)
_NOT_A_UID = InstanceFailure(
    FailureKind.UNKNOWN_INSTANCE, "one of its UIDs holds characters that no UID has", 400
)


@dataclass
class RetrievePlan:
    own: str  # this community
    errands: dict[Place, list[InstanceRef]] = field(default_factory=dict)
    batched: set[Place] = field(default_factory=set)  # those that speak SOAP
    problems: dict[InstanceRef, InstanceFailure] = field(default_factory=dict)

    def target(self, document: InstanceRef) -> Target:
        uids = document[2:]
        resource = Resource("instances", "/studies/{}/series/{}/instances/{}".format(*uids), *uids)
        return Target(document.community or self.own, document.location, resource, b"", b"", "")


def make_plan(documents: Iterable[InstanceRef], listener: Listener, settings: Settings) -> RetrievePlan:
    """Raises a Fault."""
    plan = RetrievePlan(settings.community)
    routes: dict[tuple[str, str], Place | InstanceFailure] = {}
    studies = set()
    for document in documents:
        studies.add(document[:3])
        if len(studies) > settings.limits.patients:  # each has a record of its own
            raise SoapFault(f"the request names more than {settings.limits.patients} studies")
        if document[:2] not in routes:
            routes[document[:2]] = _route(plan, document, listener, settings)
        found = routes[document[:2]]
        if isinstance(found, InstanceFailure):
            plan.problems[document] = found
        elif not all(map(is_token, document[2:])):
            plan.problems[document] = _NOT_A_UID
        else:
            plan.errands.setdefault(found, []).append(document)
    for kind, name in plan.errands:
        place = (settings.communities if kind == "community" else settings.sources)[name]
        if isinstance(place, Upstream) and place.soap:
            plan.batched.add((kind, name))
    return plan


def _route(
    plan: RetrievePlan, document: InstanceRef, listener: Listener, settings: Settings
) -> Place | InstanceFailure:
    # A consumer that knows only XDS-I gives no community, and means a source of its own.
    if not document.community and (
        listener.role != "initiating" or document.location not in settings.sources
    ):
        return _NO_COMMUNITY
    target = plan.target(document)
    try:
        route = routing.route(target, listener, settings)
    except Refusal as refusal:
        is_own = target.community == settings.community
        return InstanceFailure(
            FailureKind.UNKNOWN_LOCATION if is_own else FailureKind.UNKNOWN_COMMUNITY, refusal.cause, 404
        )
    if not is_token(document.location):
        return InstanceFailure(
            FailureKind.UNKNOWN_LOCATION, "its RepositoryUniqueId is not a valid identifier", 400
        )
    return route.kind, route.name
