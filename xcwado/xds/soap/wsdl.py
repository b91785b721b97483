"""The WSDL that a listener publishes. It is self-contained, and has only the elements that we use."""

from xcwado.text import escaped
from xcwado.xds.soap.names import RAD, RAD_69, RS, XDS, Transaction

_XSD = "http://www.w3.org/2001/XMLSchema"


def _element(name: str, kind: str, occurs: str = "1", more: str = "") -> str:
    """`occurs` is 1, ?, + or *. With no `kind`, the element is declared elsewhere."""
    least = ' minOccurs="0"' if occurs in "?*" else ""
    most = ' maxOccurs="unbounded"' if occurs in "+*" else ""
    identity = f'name="{name}" type="{kind}"' if kind else f'ref="{name}"'
    return f"\n        <xs:element {identity}{least}{most}{more}/>"


def _type(name: str, *elements: str, required: str = "", optional: str = "") -> str:
    attributes = "".join(
        f'\n      <xs:attribute name="{attribute}" type="xs:string" use="{use}"/>'
        for use, listed in (("required", required), ("optional", optional))
        for attribute in listed.split()
    )
    sequence = f"\n      <xs:sequence>{''.join(elements)}\n      </xs:sequence>" if elements else ""
    return f'\n    <xs:complexType name="{name}">{sequence}{attributes}\n    </xs:complexType>'


def _schema(namespace: str, imported: str, *content: str) -> str:
    needs = f'\n    <xs:import namespace="{imported}"/>' if imported else ""
    return (
        f'\n  <xs:schema targetNamespace="{namespace}" elementFormDefault="qualified">'
        f"{needs}{''.join(content)}\n  </xs:schema>"
    )


def _global(name: str, prefix: str) -> str:
    return f'\n    <xs:element name="{name}" type="{prefix}:{name}Type"/>'


def _types() -> str:
    identifiers = (
        _element("HomeCommunityId", "xs:string", "?"),
        _element("RepositoryUniqueId", "xs:string"),
        _element("DocumentUniqueId", "xs:string"),
    )
    status = _schema(
        RS,
        "",
        _global("RegistryResponse", "rs"),
        _type(
            "RegistryResponseType",
            _element("RegistryErrorList", "rs:RegistryErrorList", "?"),
            required="status",
        ),
        _type(
            "RegistryErrorList",
            _element("RegistryError", "rs:RegistryError", "+"),
            optional="highestSeverity",
        ),
        _type("RegistryError", required="codeContext errorCode", optional="severity location"),
    )
    documents = _schema(
        XDS,
        RS,
        _global("DocumentRequest", "xds"),
        _global("RetrieveDocumentSetResponse", "xds"),
        _type("DocumentRequestType", *identifiers),
        _type(
            "RetrieveDocumentSetResponseType",
            _element("rs:RegistryResponse", ""),
            _element("DocumentResponse", "xds:DocumentResponse", "*"),
        ),
        _type(
            "DocumentResponse",
            *identifiers,
            _element("mimeType", "xs:string"),
            _element("Document", "xs:base64Binary", more=' xmime:expectedContentTypes="application/dicom"'),
        ),
    )
    imaging = _schema(
        RAD,
        XDS,
        _global("RetrieveImagingDocumentSetRequest", "rad"),
        _type(
            "RetrieveImagingDocumentSetRequestType",
            _element("StudyRequest", "rad:StudyRequest", "+"),
            _element("TransferSyntaxUIDList", "rad:TransferSyntaxUIDList"),
        ),
        _type(
            "StudyRequest", _element("SeriesRequest", "rad:SeriesRequest", "+"), required="studyInstanceUID"
        ),
        _type("SeriesRequest", _element("xds:DocumentRequest", "", "+"), required="seriesInstanceUID"),
        _type("TransferSyntaxUIDList", _element("TransferSyntaxUID", "xs:string", "+")),
    )
    return status + documents + imaging


def wsdl(transaction: Transaction, address: str) -> bytes:
    """Return the WSDL of a RAD-69 or RAD-75 endpoint at `address`. Its names follow ITI TF-2 V.3.2.1."""
    actor = "InitiatingImagingGateway" if transaction == RAD_69 else "RespondingImagingGateway"
    name = transaction.action.rpartition(":")[2]
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<definitions name="{actor}" targetNamespace="{RAD}" xmlns="http://schemas.xmlsoap.org/wsdl/"
    xmlns:soap12="http://schemas.xmlsoap.org/wsdl/soap12/" xmlns:xs="{_XSD}"
    xmlns:rad="{RAD}" xmlns:xds="{XDS}" xmlns:rs="{RS}"
    xmlns:wsp="http://www.w3.org/ns/ws-policy" xmlns:wsam="http://www.w3.org/2007/05/addressing/metadata"
    xmlns:xmime="http://www.w3.org/2005/05/xmlmime">
<types>{_types()}
</types>
<message name="{name}_Message"><part name="body" element="rad:RetrieveImagingDocumentSetRequest"/></message>
<message name="{name}Response_Message"><part name="body" element="xds:RetrieveDocumentSetResponse"/></message>
<portType name="{actor}_PortType">
  <operation name="{actor}_{name}">
    <input message="rad:{name}_Message" wsam:Action="{transaction.action}"/>
    <output message="rad:{name}Response_Message" wsam:Action="{transaction.response_action}"/>
  </operation>
</portType>
<binding name="{actor}_Binding_Soap12" type="rad:{actor}_PortType">
  <wsp:Policy>
    <wsam:Addressing><wsp:Policy/></wsam:Addressing>
    <OptimizedMimeSerialization
        xmlns="http://schemas.xmlsoap.org/ws/2004/09/policy/optimizedmimeserialization"/>
  </wsp:Policy>
  <soap12:binding style="document" transport="http://schemas.xmlsoap.org/soap/http"/>
  <operation name="{actor}_{name}">
    <soap12:operation soapAction="{transaction.action}" soapActionRequired="false"/>
    <input><soap12:body use="literal"/></input>
    <output><soap12:body use="literal"/></output>
  </operation>
</binding>
<service name="{actor}_Service">
  <port name="{actor}_Port_Soap12" binding="rad:{actor}_Binding_Soap12">
    <soap12:address location="{escaped(address)}"/>
  </port>
</service>
</definitions>
""".encode()
