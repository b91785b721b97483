"""A listener's rules about who may ask for what. No I/O."""

from xcwado.config.settings import Listener, Settings
from xcwado.dicomweb.uri import Resource
from xcwado.net.trust import Peer
from xcwado.refusal import Refusal


def check_caller(peer: Peer | None, listener: Listener, now: float) -> None:
    """Raise a 403 unless the listener admits a caller with this certificate.

    `peer` is None if there is no certificate. That passes only on a listener that goes on to check a token.
    """
    if peer is None:
        if listener.certificate_optional and listener.tokens is not None:
            return
        raise Refusal(403, "a client certificate is required")
    if now > peer.expires:  # a kept-alive connection can outlast it
        raise Refusal(403, "the client certificate has expired")
    if listener.allow is not None and listener.allow.isdisjoint(peer.names):
        raise Refusal(
            403,
            "this client certificate is trusted, but not allowed here",
            f"{listener.role}.allow lists neither {peer.name} nor {peer.fingerprint}",
        )


def check_resource(resource: Resource, listener: Listener) -> None:
    """Raise a 403 unless the listener serves this kind of resource."""
    if resource.kind not in listener.resources:
        detail = f"{listener.role}.resources does not list it"
        raise Refusal(403, f'resources of the kind "{resource.kind}" are not enabled here', detail)


def community_of(peer: Peer, settings: Settings) -> str:
    """The one configured community whose gateway has this certificate's name; empty if there is none."""
    named = [oid for oid, gateway in settings.communities.items() if gateway.url.address.host in peer.names]
    return named[0] if len(named) == 1 else ""
