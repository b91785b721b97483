"""ITI-18 for a patient, or ITI-43 for a document, that cannot exist, and what its answer means. No I/O."""

from xcwado.backends.base import FailureKind
from xcwado.cli.probe import soap
from xcwado.cli.probe.verdicts import Answer, Verdict
from xcwado.config.settings import Limits
from xcwado.dicomweb.multipart import Discard
from xcwado.xds.soap import names
from xcwado.xds.soap.names import ITI_18, ITI_43
from xcwado.xds.soap.retrieve_request import document_request_body
from xcwado.xds.soap.retrieve_response import RetrieveResponseReader
from xcwado.xds.soap.stored_query import QueryResponseReader, StoredQuery, query_body

REGISTRY, DEFAULT = "registry", "default_repository"


def request(name: str, to: str, domain: str, made_up: str) -> tuple[bytes, bytes]:
    """`name` is REGISTRY, DEFAULT or a repository's id."""
    if name == REGISTRY:
        return soap.message(ITI_18, to, query_body(StoredQuery(made_up), domain))
    return soap.message(
        ITI_43, to, "".join(document_request_body("", made_up if name == DEFAULT else name, made_up))
    )


def of_xds_answer(answer: Answer, name: str, made_up: str, limits: Limits) -> Verdict:
    if name == REGISTRY:
        found = QueryResponseReader(1)
        if failure := soap.unreadable(answer, "xds", "Check that it is the ITI-18 endpoint.", found, limits):
            return failure
        if codes := ", ".join(code for code in found.errors if code != "XDSUnknownPatientId"):
            advice = "Check patient_domain, and ask its operator what its log says."
            return Verdict("failed", "HTTP", f"it speaks ITI-18, and answered {codes}", advice)
        if found.status != "Success":
            advice = "Search for a test patient."
            return Verdict("unknown", "HTTP", "it speaks ITI-18, but refused a made-up patient", advice)
        return Verdict("ok", "HTTP", "it speaks ITI-18, and answered a search for a made-up patient")
    response = RetrieveResponseReader({made_up}, Discard())
    if failure := soap.unreadable(answer, "xds", "Check that it is the ITI-43 endpoint.", response, limits):
        return failure
    kind = response.failure_of(made_up).kind
    finding = f"it speaks ITI-43, and answered {names.ERROR_CODES[kind]} for a made-up document"
    if kind is FailureKind.UNKNOWN_LOCATION and name != DEFAULT:
        return Verdict("failed", "HTTP", finding, "Check that its key is the repository's own unique id.")
    if kind is FailureKind.UNKNOWN_INSTANCE or name == DEFAULT:  # a gateway may well want a homeCommunityId
        return Verdict("ok", "HTTP", finding)
    return Verdict("unknown", "HTTP", finding, "Search for a test patient.")
