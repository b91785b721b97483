"""The SOAP requests of a probe, and the verdicts on their responses. No I/O.

Each asks for something that cannot exist: an instance by RAD-69 or RAD-75, a patient by ITI-18, or a document
by ITI-43.
"""

from xcwado.backends.base import FailureKind, InstanceRef
from xcwado.cli.probe.verdicts import LinkKind, ProbeResponse, ProbeVerdict, judge_response
from xcwado.config.settings import Limits, Upstream
from xcwado.dicom.syntaxes import EXPLICIT
from xcwado.dicomweb.multipart import Discard
from xcwado.xds.soap import names
from xcwado.xds.soap.envelope import EnvelopeReader, SoapFault, new_message_id
from xcwado.xds.soap.mtom import MessageReader, request_framing
from xcwado.xds.soap.names import ITI_18, ITI_43
from xcwado.xds.soap.retrieve_request import document_request_body, request_body
from xcwado.xds.soap.retrieve_response import UNEXPLAINED, RetrieveResponseReader
from xcwado.xds.soap.stored_query import QueryResponseReader, StoredQuery, query_body

_CHECK_URL = "Check that url is its {} endpoint, and that protocol is right."
_FAULTS = {
    "VersionMismatch": "It does not speak SOAP 1.2. Ask its operator for an endpoint that does.",
    "MustUnderstand": "It does not understand WS-Addressing. Ask its operator to turn that on.",
}
_MISROUTED = {
    FailureKind.UNKNOWN_COMMUNITY: "Check the community's OID, and that the peer serves it.",
    FailureKind.MISSING_COMMUNITY: "Check the community's OID, and that the peer serves it.",
    FailureKind.UNAVAILABLE_COMMUNITY: "The fault is behind it. Ask its operator what its log says.",
}
_NO_SUCH_SOURCE = "Check that its key under sources is the repository's own unique id."
_SYNCHRONOUS = "The probe was synchronous. To be sure that it can reach reply_url, retrieve a test study."
_REGISTRY, _DEFAULT_REPOSITORY = "registry", "default_repository"


def _transaction(kind: LinkKind) -> names.Transaction:
    return names.RAD_75 if kind == "community" else names.RAD_69


def imaging_request(kind: LinkKind, to: str, instance: InstanceRef) -> tuple[bytes, bytes]:
    """The header lines and body of a RAD-69 or RAD-75 request: synchronous, as a probe has no listener."""
    return _soap_request(_transaction(kind), to, "".join(request_body([instance], [EXPLICIT])))


def _soap_request(transaction: names.Transaction, to: str, content: str) -> tuple[bytes, bytes]:
    content_type, before, after = request_framing(transaction, new_message_id(), to)
    body = before + content.encode() + after
    return b"Content-Type: %b\r\nContent-Length: %d\r\n" % (content_type, len(body)), body


def judge_imaging_response(
    response: ProbeResponse, kind: LinkKind, upstream: Upstream, instance: str, limits: Limits
) -> ProbeVerdict:
    """The verdict on the response to `imaging_request`. `instance` is the UID that was asked for."""
    status, check_url = response.status, _CHECK_URL.format(_transaction(kind).code)
    if status in (202, 204) or (status == 200 and not response.body):
        finding = f"it answered {status} with no body, to a synchronous request"
        if upstream.reply_url:
            return ProbeVerdict("unknown", "HTTP", finding, _SYNCHRONOUS)
        return ProbeVerdict("failed", "HTTP", finding, "If it answers only asynchronously, set reply_url.")
    reader = RetrieveResponseReader({instance}, Discard())
    if failure := _parse(response, kind, check_url, reader, limits):
        return failure
    verdict = _judge_retrieve_response(reader, kind, instance)
    return verdict._replace(advice=_SYNCHRONOUS) if verdict.state == "ok" and upstream.reply_url else verdict


def _parse(
    response: ProbeResponse,
    kind: LinkKind,
    check_url: str,
    reader: RetrieveResponseReader | QueryResponseReader,
    limits: Limits,
) -> ProbeVerdict | None:
    """Feed the response to `reader`. Returns None if it was the expected SOAP message, or else a verdict."""
    status = response.status
    envelope, flaw = EnvelopeReader(reader, limits), ""
    try:
        MessageReader(response.content_type, envelope, None, limits).feed(response.body, last=True)
        reader.finish()
    except SoapFault as fault:
        flaw = fault.cause
    finally:
        envelope.close()

    if envelope.fault and status in (200, 400, 500):
        advice = _FAULTS.get(envelope.fault) or f"{check_url} Its log may have the cause."
        return ProbeVerdict(
            "failed", "HTTP", f"it answered {status} with a SOAP fault ({envelope.fault})", advice
        )
    if status != 200:
        usual = judge_response(response, kind)
        if usual.step == "trust" or status in (401, 403, 429) or not (status < 300 or 400 <= status < 500):
            return usual
        return ProbeVerdict("failed", "HTTP", f"it answered {status} to a SOAP request", check_url)
    if flaw:
        return ProbeVerdict("failed", "HTTP", f"its answer is not a SOAP response: {flaw}", check_url)
    return None


def _judge_retrieve_response(reader: RetrieveResponseReader, kind: LinkKind, instance: str) -> ProbeVerdict:
    speaks, failure = f"it speaks {_transaction(kind).code}", reader.failure_of(instance)
    if failure is UNEXPLAINED:
        finding = f"{speaks}, but reported no error for a made-up instance"
        return ProbeVerdict("unknown", "HTTP", finding, "It may hide its failures. Retrieve a test study.")
    finding = f"{speaks}, and answered {names.ERROR_CODES[failure.kind]} for a made-up instance"
    if failure.kind in _MISROUTED:
        return ProbeVerdict("failed", "HTTP", finding, _MISROUTED[failure.kind])
    # A community is asked about a made-up repository too.
    if failure.kind is FailureKind.UNKNOWN_LOCATION and kind == "source":
        return ProbeVerdict("failed", "HTTP", finding, _NO_SUCH_SOURCE)
    if failure.status == 503:
        return ProbeVerdict("unknown", "HTTP", finding, "Try again later.")
    return ProbeVerdict(
        "ok", "HTTP", f"{speaks}, and reports an error for a made-up instance, which is right"
    )


def xds_request(name: str, to: str, domain: str, uid: str) -> tuple[bytes, bytes]:
    """The header lines and body of an ITI-18 or ITI-43 request for the made-up `uid`.

    `name` is "registry", "default_repository" or the id of a repository.
    """
    if name == _REGISTRY:
        return _soap_request(ITI_18, to, query_body(StoredQuery(uid), domain))
    repository = uid if name == _DEFAULT_REPOSITORY else name
    return _soap_request(ITI_43, to, document_request_body("", repository, uid))


def judge_xds_response(response: ProbeResponse, name: str, uid: str, limits: Limits) -> ProbeVerdict:
    """The verdict on the response to `xds_request`."""
    if name == _REGISTRY:
        return _judge_query_response(response, limits)
    reader = RetrieveResponseReader({uid}, Discard())
    if failure := _parse(response, "xds", "Check that it is the ITI-43 endpoint.", reader, limits):
        return failure
    kind = reader.failure_of(uid).kind
    finding = f"it speaks ITI-43, and answered {names.ERROR_CODES[kind]} for a made-up document"
    if kind is FailureKind.UNKNOWN_LOCATION and name != _DEFAULT_REPOSITORY:
        return ProbeVerdict(
            "failed", "HTTP", finding, "Check that its key is the repository's own unique id."
        )
    # The default repository may be a gateway, which can refuse a request that has no homeCommunityId.
    if kind is FailureKind.UNKNOWN_INSTANCE or name == _DEFAULT_REPOSITORY:
        return ProbeVerdict("ok", "HTTP", finding)
    return ProbeVerdict("unknown", "HTTP", finding, "Search for a test patient.")


def _judge_query_response(response: ProbeResponse, limits: Limits) -> ProbeVerdict:
    reader = QueryResponseReader(1)
    if failure := _parse(response, "xds", "Check that it is the ITI-18 endpoint.", reader, limits):
        return failure
    if codes := ", ".join(code for code in reader.errors if code != "XDSUnknownPatientId"):
        advice = "Check patient_domain, and ask its operator what its log says."
        return ProbeVerdict("failed", "HTTP", f"it speaks ITI-18, and answered {codes}", advice)
    if reader.status != "Success":
        advice = "Search for a test patient."
        return ProbeVerdict("unknown", "HTTP", "it speaks ITI-18, but refused a made-up patient", advice)
    return ProbeVerdict("ok", "HTTP", "it speaks ITI-18, and answered a search for a made-up patient")
