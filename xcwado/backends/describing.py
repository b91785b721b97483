"""The requests by which a source is asked to describe instances, for this node's own use. No I/O.

There are two kinds: for the "metadata" of the instances, and for the "instances" themselves.
"""

from xcwado.backends.base import Retrieval
from xcwado.dicomweb.metadata import JSON
from xcwado.dicomweb.multipart import ACCEPT_AS_STORED
from xcwado.dicomweb.uri import Resource

_ACCEPT = {"metadata": JSON.encode(), "instances": ACCEPT_AS_STORED.encode()}
# These are about the caller's own reply, as its query is, and could get the request refused.
_CALLERS_FIELDS = (b"accept", b"range")


def describing_kinds(resource: Resource, *, is_gateway: bool) -> tuple[str, str]:
    """Both kinds, in the order to try them in for a caller who asks for `resource`.

    A gateway is first asked for what the profile makes it serve, since more could raise an alert.
    """
    in_profile = resource.instance or resource.kind in ("instances", "rendered")
    return ("instances", "metadata") if is_gateway and in_profile else ("metadata", "instances")


def describing_retrieval(retrieval: Retrieval, kind: str) -> Retrieval:
    """The request of one kind for the instances that the reply to `retrieval` is made from."""
    target = retrieval.target
    instances = Resource.at(*target.resource[2:])
    resource = instances if kind == "instances" else instances.below(kind)
    fields = {name: lines for name, lines in retrieval.fields.items() if not name.startswith(_CALLERS_FIELDS)}
    return retrieval._replace(
        target=target._replace(resource=resource, query=target.routing_query, source_query=b""),
        fields=fields | {b"accept": [_ACCEPT[kind]]},
        link="",
    )
