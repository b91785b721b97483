"""Turning a probe's HTTP response or connection error into a verdict, with advice. No I/O."""

from typing import Literal, NamedTuple

from xcwado.config.settings import BaseUrl
from xcwado.net.errors import Cause, LinkError

LinkKind = Literal["community", "source", "xds", "repository", "keys"]
Step = Literal["name", "TCP", "TLS", "trust", "HTTP", "delivery", "files", "token"]
State = Literal["ok", "unknown", "failed"]

TEXT_BYTES = 1024  # how much of an error response is looked at

_TRUST_US = "Ask its operator to trust our CA, or to pin our certificate; xcwado check finds faults in ours."
_ITS_LOG = "Ask its operator what its log says."
_NEW_CERTIFICATE = "Ask its operator for a new certificate; if the old one is pinned, replace the pin."
_BCP_195 = "It must offer TLS 1.2 or 1.3 with a BCP 195 cipher suite, and trust our certificate."
_TLS_ADVICE = {
    Cause.NOT_TLS: "Check that this is its TLS port, and that no proxy or firewall is in the way.",
    Cause.NOT_YET_VALID: "Check this host's clock.",
    Cause.NO_USABLE_CRL: "Add a current CRL from that issuer to tls.crl.",
    Cause.EXPIRED: _NEW_CERTIFICATE,
    Cause.REVOKED: _NEW_CERTIFICATE,
    Cause.BAD_CERTIFICATE: _NEW_CERTIFICATE,
    Cause.WRONG_USAGE: _NEW_CERTIFICATE,
    # The finding itself says what to do.
    Cause.WRONG_NAME: "",
    Cause.UNKNOWN_CA: "",
}

# A partner's reply has only words to tell these cases apart. They are those that xcwado's releases send, so
# an entry must stay when a refusal is reworded. With none of them, the verdict goes by the status alone.
_NOT_ALLOWED = "not allowed here"
# Words in a 404 which show that the request never reached the partner's sources, with the advice for each.
_MISROUTED = {
    "nothing is served at this path": "Correct the path in url.",
    "neither serves nor federates": "Check the community's OID, or ask the partner to list it in federate.",
    "knows no community": "Check the community's OID, and that url is the partner's responding listener.",
}
_REACHED_SOURCES = ("has no source with that", "does not have this resource")
_NGINX_REFUSALS = ("No required SSL certificate", "SSL certificate error")


class ProbeVerdict(NamedTuple):
    """The conclusion about one link: how far the probe got, what it found, and what to do about it."""

    state: State
    step: Step  # the last one reached; those before it passed
    finding: str
    advice: str = ""


class ProbeResponse(NamedTuple):
    """The parts of an HTTP response that a probe keeps."""

    status: int
    content_type: bytes  # with its parameters
    location: str
    body: bytes  # empty unless this is an error or a SOAP response, so that no image is read

    @property
    def media_type(self) -> str:
        return self.content_type.decode("latin-1").partition(";")[0].strip().lower()

    @property
    def text(self) -> str:
        return self.body[:TEXT_BYTES].decode(errors="replace")


def judge_error(error: LinkError, url: BaseUrl) -> ProbeVerdict:
    """The verdict on a link that failed before there was a response."""
    why, address = str(error), url.address
    if error.cause is Cause.OWN_FAULT:
        return ProbeVerdict("failed", "TCP", why, "This is a fault in xcwado itself.")
    if error.stage == "name":
        return ProbeVerdict(
            "failed", "name", why, f"Check the spelling of {address.host}, and this host's DNS."
        )
    if error.stage == "tcp":
        if error.cause is Cause.PORT_CLOSED:
            advice = f"Nothing listens on {address}. Check the port, and that the service is running."
        else:
            advice = f"Check the address, and that routes and firewalls let this host reach {address}."
        return ProbeVerdict("failed", "delivery" if url.scheme == "udp" else "TCP", why, advice)
    if error.cause in (Cause.REFUSED_US, Cause.HUNG_UP):
        return ProbeVerdict("failed", "trust", why, _TRUST_US)
    if error.stage == "tls":
        advice = _TLS_ADVICE.get(Cause.NOT_TLS if error.timed_out else error.cause, _BCP_195)
        return ProbeVerdict("failed", "TLS", why, advice)
    # Under TLS 1.3 a server judges us after the handshake, and not every one sends an alert.
    hung_up = error.cause in (Cause.CLOSED, Cause.HANDSHAKE_ENDED, Cause.TLS_ERROR)
    if url.scheme == "tls" or (hung_up and url.scheme == "https"):
        if error.timed_out:
            return ProbeVerdict(
                "failed", "trust", why, f"It does not end a connection as RFC 5425 asks. {_ITS_LOG}"
            )
        finding = f"{why} after the handshake, which is how some servers refuse a certificate"
        return ProbeVerdict("failed", "trust", finding, _TRUST_US)
    if error.timed_out:
        return ProbeVerdict("failed", "HTTP", why, "It may be overloaded. Try a longer --timeout.")
    return ProbeVerdict("failed", "HTTP", why, f"Check that this port speaks {url.scheme.upper()}.")


def judge_response(
    response: ProbeResponse, kind: LinkKind, search_response: ProbeResponse | None = None
) -> ProbeVerdict:
    """The verdict on the response to a request for a made-up study, or for a FHIR server's capabilities.

    `search_response` is the response to a search for that study's series, if one was made.
    """
    status = response.status
    said = f"it answered {status}{_quotation(response)}"
    if status in (495, 496) or (status == 400 and any(words in response.text for words in _NGINX_REFUSALS)):
        return ProbeVerdict("failed", "trust", f"it refused our certificate, with status {status}", _TRUST_US)
    if status in (401, 403):
        if kind == "community" and status == 403 and _NOT_ALLOWED in response.text:
            advice = "Ask the partner to add our certificate's name to its allow list."
            return ProbeVerdict("failed", "trust", said, advice)
        advice = "Ask its operator to admit our certificate"
        return ProbeVerdict(
            "failed", "HTTP", said, advice + ("." if kind == "repository" else ", or check credentials.")
        )
    if 300 <= status < 400:
        finding = (
            f"{said}, a redirect to {response.location.partition('?')[0] or 'nowhere'} that is not followed"
        )
        return ProbeVerdict("failed", "HTTP", finding, "Correct url, or add the redirect's base to aliases.")
    if status == 429:
        return ProbeVerdict("unknown", "HTTP", said, "It limits the rate of requests. Try again later.")
    if status == 508:
        return ProbeVerdict(
            "failed", "HTTP", said, "The route leads back here. Check url, and the partner's own."
        )
    if status >= 500:
        return ProbeVerdict("failed", "HTTP", said, f"The fault is at its end, or behind it. {_ITS_LOG}")
    if kind == "repository":
        if _is_json(response):
            return ProbeVerdict(
                "ok", "HTTP", "it serves its FHIR capabilities; only a real record can test storing"
            )
        return ProbeVerdict(
            "failed", "HTTP", f"{said} for /metadata", "Check that url is the FHIR server's base."
        )
    return _judge_study_response(response, kind, said, search_response)


def _judge_study_response(
    response: ProbeResponse, kind: LinkKind, said: str, search_response: ProbeResponse | None
) -> ProbeVerdict:
    status = response.status
    if status == 404 and kind == "community":
        for words, advice in _MISROUTED.items():
            if words in response.text:
                return ProbeVerdict("failed", "HTTP", said, advice)
        if any(words in response.text for words in _REACHED_SOURCES):
            return ProbeVerdict("ok", "HTTP", "it admits us and serves this community")
    if status in (404, 410):
        if search_response is not None and (search_response.status == 204 or _is_json(search_response)):
            return ProbeVerdict(
                "ok", "HTTP", f"{status} for a made-up study, and it speaks DICOMweb at this path"
            )
        finding = f"{status} for a made-up study, which is right; but a wrong path would give the same"
        return ProbeVerdict("unknown", "HTTP", finding, "To be sure of the path, retrieve a test study.")
    if status == 204 or (status == 200 and response.media_type.startswith("multipart/")):
        return ProbeVerdict("ok", "HTTP", f"{status} for a made-up study, as some archives answer")
    if status < 300:
        finding = f"{said} with {response.media_type or 'no media type'} for a study that does not exist"
        return ProbeVerdict(
            "failed", "HTTP", finding, "This looks like a web or login page. Check the path in url."
        )
    if status in (400, 406, 422):
        return ProbeVerdict(
            "unknown", "HTTP", said, "It may only dislike the made-up ids. Retrieve a test study."
        )
    return ProbeVerdict("failed", "HTTP", said, "Check that url is the base of its DICOMweb service.")


def _quotation(response: ProbeResponse) -> str:
    line = response.text.partition("\n")[0].strip().removeprefix(f"{response.status} ")
    return f' ("{line[:200]}")' if line and response.media_type == "text/plain" else ""


def _is_json(response: ProbeResponse) -> bool:
    return response.status == 200 and "json" in response.media_type
