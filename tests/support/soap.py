"""A SOAP peer that shares no code with the product. It validates every message that it is sent."""

import base64
import email
import email.policy
from functools import cache
from io import BytesIO
from typing import NamedTuple
from urllib.parse import unquote
from xml.sax.saxutils import escape

import pydicom
from lxml import etree

from tests.support.case import COMMUNITY, LOCATION, GatewayCase
from tests.support.dicom import split
from tests.support.shared import SHARED, missing
from tests.support.wire import Origin, Received, Reply, response

NAMES = {
    "s": "http://www.w3.org/2003/05/soap-envelope",
    "wsa": "http://www.w3.org/2005/08/addressing",
    "xop": "http://www.w3.org/2004/08/xop/include",
    "rad": "urn:ihe:rad:xdsi-b:2009",
    "xds": "urn:ihe:iti:xds-b:2007",
    "rs": "urn:oasis:names:tc:ebxml-regrep:xsd:rs:3.0",
}
DECLARED = " ".join(f'xmlns:{prefix}="{name}"' for prefix, name in NAMES.items())
RAD_69 = "urn:ihe:rad:2009:RetrieveImagingDocumentSet"
RAD_75 = "urn:ihe:rad:2011:CrossGatewayRetrieveImagingDocumentSet"
ANSWERS = {RAD_69: "urn:ihe:iti:2007:RetrieveDocumentSetResponse", RAD_75: f"{RAD_75}Response"}
ACTIONS = {"initiating": RAD_69, "responding": RAD_75}
STATUSES = {
    "Success": "urn:oasis:names:tc:ebxml-regrep:ResponseStatusType:Success",
    "Failure": "urn:oasis:names:tc:ebxml-regrep:ResponseStatusType:Failure",
    "PartialSuccess": "urn:ihe:iti:2007:ResponseStatusType:PartialSuccess",
}
SEVERITY = "urn:oasis:names:tc:ebxml-regrep:ErrorSeverityType:"
EXPLICIT = "1.2.840.10008.1.2.1"
MTOM = 'multipart/related; type="application/xop+xml"; start="<root@test>"; boundary=M'
PLAIN = "application/soap+xml"
ID = "urn:uuid:00000000-0000-4000-8000-000000000001"


class Wish(NamedTuple):
    uid: str = "1.2.3.1.1"
    home: str = f"urn:oid:{COMMUNITY}"
    repository: str = LOCATION
    study: str = "1.2.3"
    series: str = "1.2.3.1"

    @property
    def ids(self):
        home = self.home and f"<xds:HomeCommunityId>{self.home}</xds:HomeCommunityId>"
        return (
            f"{home}<xds:RepositoryUniqueId>{self.repository}</xds:RepositoryUniqueId>"
            f"<xds:DocumentUniqueId>{escape(self.uid)}</xds:DocumentUniqueId>"
        )


ONE = (Wish(),)


@cache
def schema():
    path = SHARED / "schemas/xds/schema/IHE/XDSI.b_ImagingDocumentSource.xsd"
    if not path.exists():
        missing("the XDS schemas, ../shared/schemas/xds, are absent")
    return etree.XMLSchema(etree.parse(path))


def envelope(action, body, headers=f"<wsa:MessageID>{ID}</wsa:MessageID>"):
    header = f'<s:Header><wsa:Action s:mustUnderstand="1">{action}</wsa:Action>{headers}</s:Header>'
    return f"<s:Envelope {DECLARED}>{header}<s:Body>{body}</s:Body></s:Envelope>".encode()


def endpoint(header, address, parameters=""):
    """A ReplyTo or FaultTo. `address` may be "anonymous" or "none"."""
    address = f"{NAMES['wsa']}/{address}" if address in ("anonymous", "none") else address
    parameters = parameters and f"<wsa:ReferenceParameters>{parameters}</wsa:ReferenceParameters>"
    return f"<wsa:{header}><wsa:Address>{address}</wsa:Address>{parameters}</wsa:{header}>"


def asking(wishes, syntaxes=(EXPLICIT,)):
    studies = "".join(
        f'<rad:StudyRequest studyInstanceUID="{w.study}"><rad:SeriesRequest seriesInstanceUID="{w.series}">'
        f"<xds:DocumentRequest>{w.ids}</xds:DocumentRequest></rad:SeriesRequest></rad:StudyRequest>"
        for w in wishes
    )
    listed = "".join(f"<rad:TransferSyntaxUID>{uid}</rad:TransferSyntaxUID>" for uid in syntaxes)
    name = "rad:RetrieveImagingDocumentSetRequest"
    return f"<{name}>{studies}<rad:TransferSyntaxUIDList>{listed}</rad:TransferSyntaxUIDList></{name}>"


def packed(root, attachments=(), root_last=False):
    parts = [(b"root@test", b'application/xop+xml; type="application/soap+xml"', root)]
    others = [(b"%d:@null" % number, b"application/dicom;", data) for number, data in attachments]
    parts = others + parts if root_last else parts + others
    return (
        b"".join(b"--M\r\nContent-ID: <%b>\r\nContent-Type: %b\r\n\r\n%b\r\n" % p for p in parts) + b"--M--"
    )


def post(body, content_type=MTOM, path="/xcai", lines=()):
    head = [f"POST {path} HTTP/1.1", "Host: gateway", f"Content-Type: {content_type}", *lines]
    return "\r\n".join([*head, f"Content-Length: {len(body)}", "", ""]).encode() + body


class Message:
    """One that the product sent. Reading it checks its packaging, its addressing and its schema."""

    def __init__(self, content_type, body):
        header = email.message_from_string(f"Content-Type: {content_type}\n\n")
        attachments = {}
        self.mtom = header.get_content_type() == "multipart/related"
        if self.mtom:
            parts = [
                (email.message_from_string(h), p) for h, p in split(body, header.get_boundary().encode())
            ]
            (root, body), *others = parts
            assert header.get_param("type") == root.get_content_type() == "application/xop+xml"
            assert header.get_param("start-info") == root.get_param("type") == PLAIN
            assert header.get_param("start") == root["Content-ID"] and root["Content-ID"][0] == "<"
            assert all(fields.get_content_type() == "application/dicom" for fields, _ in others)
            attachments = {fields["Content-ID"][1:-1]: data for fields, data in others}
        self.xml = etree.fromstring(body)
        self.action, self.id, self.relates_to, self.to, self.reply_to = (
            self.text(f"s:Header/wsa:{name}")
            for name in ("Action", "MessageID", "RelatesTo", "To", "ReplyTo/wsa:Address")
        )
        assert self.all("s:Header/wsa:Action/@s:mustUnderstand") == ["true"]
        self.fault = [value.text.partition(":")[2] for value in self.all("s:Body/s:Fault//s:Value")]
        self.reason = self.text("s:Body/s:Fault/s:Reason/s:Text")
        self.parameters = self.all("s:Header/*[@wsa:IsReferenceParameter='true']")
        for include in self.all("//xop:Include"):
            document = include.getparent()
            assert not document.text and not include.tail
            document.remove(include)
            document.text = base64.b64encode(attachments.pop(unquote(include.get("href")[4:])))
        assert not attachments, "an attachment that nothing refers to"
        if not self.fault:
            assert self.mtom
            schema().assertValid(self.all("s:Body/*")[0])
        status = self.text("//rs:RegistryResponse/@status")
        self.status = status and {urn: name for name, urn in STATUSES.items()}[status]
        self.errors = [dict(error.attrib) for error in self.all("//rs:RegistryError")]
        self.codes = [error["errorCode"] for error in self.errors]
        self.syntaxes = self.all("//rad:TransferSyntaxUID/text()")
        self.wishes = [
            Wish(*self._ids(e), e.getparent().getparent().get("studyInstanceUID"), *e.getparent().values())
            for e in self.all("//xds:DocumentRequest")
        ]
        self.documents = {
            self._ids(e): base64.b64decode(self.text("xds:Document", e))
            for e in self.all("//xds:DocumentResponse")
        }
        assert set(self.all("//xds:mimeType/text()")) <= {"application/dicom"}

    @classmethod
    def of(cls, reply):
        assert reply.whole
        return cls(reply.headers["Content-Type"], reply.body)

    def all(self, path):
        return self.xml.xpath(path, namespaces=NAMES)

    def text(self, path, element=None):
        return (self.xml if element is None else element).xpath(f"string({path})", namespaces=NAMES)

    def _ids(self, element):
        names = "DocumentUniqueId", "HomeCommunityId", "RepositoryUniqueId"
        return tuple(self.text(f"xds:{name}", element) for name in names)

    @property
    def files(self):
        return sorted(self.documents.values())


class Posts(Origin):
    """A scripted server for POSTs. `answer` gets each as a Message, once its whole body has come."""

    def _arrived(self, wire):
        raw, found, rest = bytes(wire.received).partition(b"\r\n\r\n")
        if not found:
            return
        whole = Reply(b"HTTP/1.1 200 OK\r\n%b\r\n\r\n%b" % (raw.partition(b"\r\n")[2], rest))
        if whole.whole:
            wire.received.clear()
            message = Message.of(whole)
            message.http, message.wire = Received(wire, raw), wire
            self.requests.append(message)
            if answer := self.answer(message) if callable(self.answer) else self.answer:
                wire.send(answer)


def answering(request, sent, errors=(), *, inline=(), root_last=False, status=None, warnings=()):
    """The MTOM body for `sent`, pairs of a Wish and a file. `inline` has the numbers of those in base64.

    `errors` and `warnings` are pairs of a UID and a code.
    """
    status = status or STATUSES["Success" if not errors else "PartialSuccess" if sent else "Failure"]
    listed = "".join(
        f'<rs:RegistryError errorCode="{code}" codeContext="pacs.inner: no {uid}" location="pacs.inner"/>'
        for uid, code in errors
    )
    listed += "".join(
        f'<rs:RegistryError errorCode="{code}" codeContext="pacs.inner: {uid} is lossy" '
        f'location="pacs.inner" severity="{SEVERITY}Warning"/>'
        for uid, code in warnings
        if uid in ("", *(wish.uid for wish, _ in sent), *dict(errors))
    )
    body = f'<rs:RegistryResponse status="{status}"><rs:RegistryErrorList>{listed}</rs:RegistryErrorList>'
    body += "</rs:RegistryResponse>"
    for number, (wish, data) in enumerate(sent):
        content = (
            base64.encodebytes(data).decode()
            if number in inline
            else f'<xop:Include href="cid:{number}%3A@null"/>'
        )
        body += f"<xds:DocumentResponse>{wish.ids}<xds:mimeType>application/dicom</xds:mimeType>"
        body += f"<xds:Document>{content}</xds:Document></xds:DocumentResponse>"
    body = f"<xds:RetrieveDocumentSetResponse>{body}</xds:RetrieveDocumentSetResponse>"
    root = envelope(ANSWERS[request.action], body, f"<wsa:RelatesTo>{request.id}</wsa:RelatesTo>")
    return packed(root, [(n, data) for n, (_, data) in enumerate(sent) if n not in inline], root_last)


def holding(*files, **dialect):
    """The body with which an honest peer that has these files answers a request."""
    held = {}
    for data in files:
        header = pydicom.dcmread(BytesIO(data), stop_before_pixels=True)
        held[header.SOPInstanceUID] = header.file_meta.TransferSyntaxUID, data

    def answer(request):
        sent, errors = [], []
        for wish in request.wishes:
            if wish.uid not in held:
                errors.append((wish.uid, "XDSMissingDocument"))
            elif held[wish.uid][0] not in request.syntaxes:
                errors.append((wish.uid, "urn:dicom:wado:0007"))
            else:
                sent.append((wish, held[wish.uid][1]))
        return answering(request, sent, errors, **dialect)

    return answer


class SoapCase(GatewayCase):
    def posts(self, answer=None):
        server = Posts(answer)
        server.port = self.listen(server.new_wire).getHost().port
        server.url = f"https://127.0.0.1:{server.port}/soap"
        return server

    def peer(self, body_for):
        return self.posts(lambda request: response(body_for(request), content_type=MTOM))

    def start(self, source=None, listener=(), **sections):
        if isinstance(source, Posts):
            source = {"url": source.url, "protocol": "rad-69"}
        listener = {"soap_path": "/xcai", **dict(listener)}
        self.node = self.gateway(source, initiating=listener, responding=listener, **sections)
        self.staging = self.node.service.process.node.xcai.staging
        return self.node

    async def send(self, data, role="responding", **connection):
        wire = await self.node.connect(role, **connection)
        wire.send(data)
        return wire

    async def ask(self, wishes=ONE, syntaxes=(EXPLICIT,), role="responding", lines=()):
        return await self.send(
            post(packed(envelope(ACTIONS[role], asking(wishes, syntaxes))), lines=lines), role
        )

    async def retrieve(self, wishes=ONE, syntaxes=(EXPLICIT,), role="responding"):
        self.reply = await (await self.ask(wishes, syntaxes, role)).reply()
        answer = Message.of(self.reply)
        self.assertEqual(
            (self.reply.status, answer.action, answer.relates_to), (200, ANSWERS[ACTIONS[role]], ID)
        )
        self.assertNotRegex(self.reply.raw, rb"pacs\.inner|127\.0\.0\.1")
        return answer

    async def assertFault(self, wire, status, codes, words):
        reply = await wire.reply()
        fault = Message.of(reply)
        self.assertEqual((reply.status, fault.fault), (status, codes.split()), fault.reason)
        self.assertIn(words, fault.reason)
        return fault

    def assertCut(self, reply):
        self.assertEqual((reply.status, reply.whole), (200, False))
        self.assertNotIn(b"--%b--" % reply.headers.get_boundary().encode(), reply.raw)
