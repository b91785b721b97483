"""SOAP: envelopes, MTOM packages, and the bodies of requests and answers."""

from types import SimpleNamespace
from xml.etree import ElementTree

from tests.fuzz.target import LIMITS, Parts, target, with_last
from tests.support.soap import (
    ID,
    MTOM,
    NAMES,
    PLAIN,
    RAD_69,
    RAD_75,
    Wish,
    answering,
    asking,
    envelope,
    packed,
)
from xcwado.xds.soap.envelope import EnvelopeReader, SoapFault, fault_envelope
from xcwado.xds.soap.mtom import MessageReader
from xcwado.xds.soap.retrieve_request import RetrieveRequestReader
from xcwado.xds.soap.retrieve_response import RetrieveResponseReader
from xcwado.xds.soap.stored_query import QueryResponseReader

_WISHES = Wish("1.1"), Wish("1.2", home=""), Wish("1.3")
_REQUEST = envelope(RAD_75, asking(_WISHES[:2]))
_ASKED = SimpleNamespace(action=RAD_69, id=ID)
_SENT = [(wish, b"an instance") for wish in _WISHES[:2]]
_HEADERS = (
    f"<wsa:MessageID>{ID}</wsa:MessageID><wsa:ReplyTo><wsa:Address>https://a.test/</wsa:Address></wsa:ReplyTo>"
    '<wsa:FaultTo xmlns:t="urn:t"><wsa:Address>a</wsa:Address><wsa:ReferenceParameters><t:a t:b="t:c">d'
    '<e xmlns="urn:e" xml:lang="en"><f xmlns=""/></e></t:a></wsa:ReferenceParameters></wsa:FaultTo>'
    '<h xmlns="urn:other" s:mustUnderstand="0"><e/><e a="b"/></h>'
)


def _slot(name, *values):
    listed = "".join(f"<Value>{value}</Value>" for value in values)
    return f'<Slot name="{name}"><ValueList>{listed}</ValueList></Slot>'


_ENTRY = (
    '<ExtrinsicObject home="urn:oid:2.9">'
    + _slot("repositoryUniqueId", "2.9.1")
    + _slot("size", "12")
    + _slot("sourcePatientInfo", "PID-5|Doe&amp;van^Jo\\S\\^^Jr", "PID-7|19700101", "PID-8|F")
    + _slot("urn:ihe:iti:xds:2013:referenceIdList", "1.2^^^^urn:ihe:iti:xds:2016:studyInstanceUID")
    + '<Name><LocalizedString value="Head"/></Name>'
    '<Classification classificationScheme="urn:uuid:2c6b8cb7-8b2a-4051-b291-b1ae6a575ef4" '
    f'nodeRepresentation="CT">{_slot("codingScheme", "DCM")}<Name><LocalizedString value="CT"/></Name>'
    "</Classification>"
    '<ExternalIdentifier identificationScheme="urn:uuid:2e82c1f6-a085-4c72-9da3-8640a32e42ab" value="1.9"/>'
    '<ExternalIdentifier identificationScheme="urn:uuid:58a6f841-87b3-4a3e-92fd-a8ffeff98427" '
    'value="P1^^^&amp;2.8&amp;ISO"/></ExtrinsicObject>'
)
_REGISTRY_ANSWER = (
    '<AdhocQueryResponse status="urn:ihe:iti:2007:ResponseStatusType:PartialSuccess">'
    '<rs:RegistryErrorList><rs:RegistryError errorCode="XDSTooManyResults"/></rs:RegistryErrorList>'
    f"<RegistryObjectList>{_ENTRY}</RegistryObjectList></AdhocQueryResponse>"
)


def _read(content_type, chunks, body, attachments=None):
    reader = EnvelopeReader(body, LIMITS)
    try:
        message = MessageReader(content_type.encode(), reader, attachments, LIMITS)
        for chunk, last in with_last(chunks):
            message.feed(chunk, last)
    except SoapFault as fault:  # the answer to it may quote the request
        ElementTree.fromstring(fault_envelope(fault, "id", reader.addressing.message_id))
        raise
    finally:
        reader.close()
    addressing = reader.addressing
    echoed = addressing.reply_to.parameters + addressing.fault_endpoint.parameters
    ElementTree.fromstring(fault_envelope(SoapFault("a"), "id", addressing.message_id, extra_headers=echoed))
    if body is not None:
        body.finish()
    return reader.addressing, reader.fault


@target(
    envelope(RAD_75, "<a>text</a>", _HEADERS),
    f'<Envelope xmlns="{NAMES["s"]}"><Body>'
    '<a xmlns="urn:a" xmlns:b="urn:b"><e/><e b:c=""/></a></Body></Envelope>',
    envelope(RAD_69, "<s:Fault><s:Code><s:Value>s:Sender</s:Value></s:Code></s:Fault>"),
    b'<?xml version="1.0" encoding="ISO-8859-1"?><!-- \xe9 -->' + envelope(RAD_69, "<![CDATA[a]]>"),
    refusals=SoapFault,
    streaming=True,
)
def soap_envelope(chunks):
    return _read(PLAIN, chunks, None)


@target(_REQUEST, refusals=SoapFault, streaming=True)
def soap_request(chunks):
    body = RetrieveRequestReader(LIMITS.soap_instances)
    return _read(PLAIN, chunks, body), list(body.documents), body.syntaxes


@target(
    answering(_ASKED, _SENT, [("1.3", "XDSMissingDocument")], inline=[1], warnings=[("1.1", "Lossy")]),
    answering(_ASKED, _SENT, root_last=True),
    packed(
        envelope(
            RAD_69,
            '<RetrieveDocumentSetResponse><RegistryResponse status="Failure"/></RetrieveDocumentSetResponse>',
        )
    ),
    refusals=SoapFault,
    streaming=True,
)
def soap_response(chunks):
    """In MTOM, with documents both inline and attached."""
    inline, attached = Parts(), Parts()
    body = RetrieveResponseReader({wish.uid for wish in _WISHES}, inline)
    addressing = _read(MTOM, chunks, body, attached)
    return addressing, body.status, body.listed, body.failures, body.warnings, inline.ended, attached.ended


@target(
    MTOM, 'Multipart/Related;boundary="M";start=root%40test', refusals=SoapFault, largest=LIMITS.header_bytes
)
def mtom_content_type(data):
    reader = EnvelopeReader(None, LIMITS)
    MessageReader(data, reader, None, LIMITS).feed(packed(_REQUEST, [(1, b"attached")]), True)
    return reader.addressing


@target(envelope("urn:answer", _REGISTRY_ANSWER), refusals=SoapFault, streaming=True)
def registry_answer(chunks):
    body = QueryResponseReader(LIMITS.xds_entries)
    _read(PLAIN, chunks, body)
    return body.status, body.errors, [(e, e.studies, e.accessions, e.modalities) for e in body.entries]
