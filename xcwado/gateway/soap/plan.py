"""Which backend is asked for each instance of a request. No I/O."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from xcwado.backends.base import Document, FailureKind, Problem
from xcwado.config.settings import Listener, Settings, Upstream
from xcwado.dicomweb.uid import is_token
from xcwado.dicomweb.uri import Resource, Target
from xcwado.gateway import routing
from xcwado.gateway.routing import Kind
from xcwado.refusal import Refusal
from xcwado.soap.fault import Fault

Place = tuple[Kind, str]

_NO_COMMUNITY = Problem(FailureKind.MISSING_COMMUNITY, "the request gives no HomeCommunityId for it", 400)
_NOT_A_UID = Problem(FailureKind.UNKNOWN_INSTANCE, "one of its UIDs holds characters that no UID has", 400)


@dataclass
class Plan:
    own: str  # this community
    errands: dict[Place, list[Document]] = field(default_factory=dict)
    by_order: set[Place] = field(default_factory=set)  # those that speak SOAP
    problems: dict[Document, Problem] = field(default_factory=dict)

    def target(self, document: Document) -> Target:
        uids = document[2:]
        resource = Resource("instances", "/studies/{}/series/{}/instances/{}".format(*uids), *uids)
        return Target(document.community or self.own, document.location, resource, b"", b"", "")


def make_plan(documents: Iterable[Document], listener: Listener, settings: Settings) -> Plan:
    """Raises a Fault."""
    plan = Plan(settings.community)
    routes: dict[tuple[str, str], Place | Problem] = {}
    studies = set()
    for document in documents:
        studies.add(document[:3])
        if len(studies) > settings.limits.patients:  # each has a record of its own
            raise Fault(f"the request names more than {settings.limits.patients} studies")
        if document[:2] not in routes:
            routes[document[:2]] = _route(plan, document, listener, settings)
        found = routes[document[:2]]
        if isinstance(found, Problem):
            plan.problems[document] = found
        elif not all(map(is_token, document[2:])):
            plan.problems[document] = _NOT_A_UID
        else:
            plan.errands.setdefault(found, []).append(document)
    for kind, name in plan.errands:
        place = (settings.communities if kind == "community" else settings.sources)[name]
        if isinstance(place, Upstream) and place.soap:
            plan.by_order.add((kind, name))
    return plan


def _route(plan: Plan, document: Document, listener: Listener, settings: Settings) -> Place | Problem:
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
        return Problem(
            FailureKind.UNKNOWN_LOCATION if is_own else FailureKind.UNKNOWN_COMMUNITY, refusal.cause, 404
        )
    if not is_token(document.location):
        return Problem(FailureKind.UNKNOWN_LOCATION, "its RepositoryUniqueId is not a valid identifier", 400)
    return route.kind, route.name
