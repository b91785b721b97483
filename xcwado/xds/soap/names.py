"""The XML namespaces, transactions, statuses and error codes of the IHE profiles that use SOAP."""

from typing import NamedTuple

from xcwado.backends.base import FailureKind

SOAP = "http://www.w3.org/2003/05/soap-envelope"
SOAP_11 = "http://schemas.xmlsoap.org/soap/envelope/"
XML = "http://www.w3.org/XML/1998/namespace"  # XML forbids binding any prefix but "xml" to it
WSA = "http://www.w3.org/2005/08/addressing"
XOP = "http://www.w3.org/2004/08/xop/include"
RAD = "urn:ihe:rad:xdsi-b:2009"
XDS = "urn:ihe:iti:xds-b:2007"
RS = "urn:oasis:names:tc:ebxml-regrep:xsd:rs:3.0"

ANONYMOUS = f"{WSA}/anonymous"  # the address of the request's own connection
NONE = f"{WSA}/none"  # a message to this address is discarded
ADDRESSING_FAULT, SOAP_FAULT = f"{WSA}/fault", f"{WSA}/soap/fault"  # the actions of faults
SOAP_XML = "application/soap+xml"


class Transaction(NamedTuple):
    """An IHE transaction: its number, such as "RAD-69", and the wsa:Action of its request and response."""

    code: str
    action: str
    response_action: str
    mtom: bool = True  # whether the request is an MTOM package, even with nothing attached


_CROSS_GATEWAY = "urn:ihe:rad:2011:CrossGatewayRetrieveImagingDocumentSet"
_RETRIEVE = "urn:ihe:iti:2007:RetrieveDocumentSet"
_QUERY = "urn:ihe:iti:2007:RegistryStoredQuery"
# RAD-69 is answered with ITI-43's action.
RAD_69 = Transaction("RAD-69", "urn:ihe:rad:2009:RetrieveImagingDocumentSet", f"{_RETRIEVE}Response")
RAD_75 = Transaction("RAD-75", _CROSS_GATEWAY, f"{_CROSS_GATEWAY}Response")
ITI_18 = Transaction("ITI-18", _QUERY, f"{_QUERY}Response", mtom=False)
ITI_43 = Transaction("ITI-43", _RETRIEVE, f"{_RETRIEVE}Response")

SUCCESS = "urn:oasis:names:tc:ebxml-regrep:ResponseStatusType:Success"
FAILURE = "urn:oasis:names:tc:ebxml-regrep:ResponseStatusType:Failure"
PARTIAL_SUCCESS = "urn:ihe:iti:2007:ResponseStatusType:PartialSuccess"
ERROR = "urn:oasis:names:tc:ebxml-regrep:ErrorSeverityType:Error"
WARNING = "urn:oasis:names:tc:ebxml-regrep:ErrorSeverityType:Warning"

ERROR_CODES = {
    FailureKind.UNKNOWN_INSTANCE: "XDSDocumentUniqueIdError",
    FailureKind.UNKNOWN_LOCATION: "XDSUnknownRepositoryId",
    FailureKind.UNKNOWN_COMMUNITY: "XDSUnknownCommunity",
    FailureKind.MISSING_COMMUNITY: "XDSMissingHomeCommunityId",
    FailureKind.UNAVAILABLE_COMMUNITY: "XDSUnavailableCommunity",
    FailureKind.SOURCE_ERROR: "XDSRepositoryError",
    FailureKind.BUSY: "XDSRepositoryBusy",
    FailureKind.OUT_OF_RESOURCES: "XDSRepositoryOutOfResources",
}
