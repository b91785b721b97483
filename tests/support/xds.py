"""A registry and a repository in threads, on loopback with mutual TLS.

It validates each request against the schemas and evaluates the stored query. Its entries are the public
RAD-68 sample's, with a test's values put in.
"""

import copy
import email
import hashlib
import re
import ssl
import threading
import uuid
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO

import pydicom
from cryptography.hazmat.primitives.serialization import Encoding
from lxml import etree

from tests.support.shared import SHARED, missing

DOMAIN, REPOSITORY, DCM = "2.999.71", "2.999.70", "1.2.840.10008.2.16.4"
EB = "urn:oasis:names:tc:ebxml-regrep"
RIM, XDS = f"{{{EB}:xsd:rim:3.0}}", "urn:ihe:iti:xds-b:2007"
BY_REFERENCE = "urn:uuid:12941a89-e02e-4be5-967c-ce4bfc8fe492"
FIND = "urn:uuid:14d4debf-8f97-4251-9a74-a90016b0af0d"
REFERENCES = "urn:ihe:iti:xds:2013:referenceIdList"
SCHEMES = {
    "EventCodeList": "urn:uuid:2c6b8cb7-8b2a-4051-b291-b1ae6a575ef4",
    "TypeCode": "urn:uuid:f0306f51-975f-434e-a61c-c59651d33983",
    "PracticeSettingCode": "urn:uuid:cccf5598-8b07-4b77-a05e-ae952c785ead",
    "FormatCode": "urn:uuid:a09d5840-386c-46f2-b5ad-9c3699a4309d",
    "PatientId": "urn:uuid:58a6f841-87b3-4a3e-92fd-a8ffeff98427",
    "UniqueId": "urn:uuid:2e82c1f6-a085-4c72-9da3-8640a32e42ab",
}
STRING = r"'(?:[^']|'')*'"


def shared(name):
    if not (SHARED / name).exists():
        missing(f"../shared/{name} is absent")
    return SHARED / name


@cache
def schema(name):
    return etree.XMLSchema(etree.parse(shared(f"schemas/xds/schema/{name}.xsd")))


def kos(study, series, patient="LOCAL-1", **attributes):
    """The public sample, listing `series`: {uid: (location, [instance uids], perhaps a URL)}.

    A location of the form "AE:TITLE" is a Retrieve AE Title. Unless `attributes` empty one, it has every
    attribute that a study must be returned with.
    """
    data = pydicom.dcmread(shared("samples/xds/rad68-manifest-kos.nist.dcm"))
    data.SOPInstanceUID, data.StudyInstanceUID, data.PatientID = pydicom.uid.generate_uid(), study, patient
    for keyword, value in ({"ReferringPhysicianName": "Doe^Dr", "StudyTime": "1200"} | attributes).items():
        setattr(data, keyword, value)
    evidence = data.CurrentRequestedProcedureEvidenceSequence[0]
    evidence.StudyInstanceUID, evidence.ReferencedSeriesSequence = study, []
    for uid, (location, instances, *urls) in series.items():
        item = pydicom.Dataset()
        item.SeriesInstanceUID, item.ReferencedSOPSequence = uid, []
        if location.startswith("AE:"):
            item.RetrieveAETitle = location.removeprefix("AE:")
        else:
            item.RetrieveLocationUID = location
        if urls:
            [item.RetrieveURL] = urls
        for instance in instances:
            one = pydicom.Dataset()
            one.ReferencedSOPClassUID, one.ReferencedSOPInstanceUID = pydicom.uid.CTImageStorage, instance
            item.ReferencedSOPSequence.append(one)
        evidence.ReferencedSeriesSequence.append(item)
    data.save_as(file := BytesIO())
    return file.getvalue()


def joined(manifest, *others):
    """The first of these manifests, which then lists the studies of the others too."""
    first, *rest = (pydicom.dcmread(BytesIO(each)) for each in (manifest, *others))
    for each in rest:
        first.CurrentRequestedProcedureEvidenceSequence += each.CurrentRequestedProcedureEvidenceSequence
    first.save_as(file := BytesIO())
    return file.getvalue()


def _slot(element, name):
    return element.xpath("*[@name=$name]/*/*/text()", name=name)


def _set_slot(element, name, values):
    for old in element.xpath("*[@name=$name]", name=name):
        element.remove(old)
    if values:
        element.insert(0, slot := etree.Element(f"{RIM}Slot", name=name))
        inner = etree.SubElement(slot, f"{RIM}ValueList")
        for value in values:
            etree.SubElement(inner, f"{RIM}Value").text = str(value)


def _identifier(entry, name):
    return entry.find(f"*[@identificationScheme='{SCHEMES[name]}']")


def _classifications(entry, name):
    return entry.findall(f"*[@classificationScheme='{SCHEMES[name]}']")


def _strings(text):
    assert re.fullmatch(rf"{STRING}|\({STRING}(,{STRING})*\)", text), text
    return [each[1:-1].replace("''", "'") for each in re.findall(STRING, text)]


def _passes(entry, name, texts):
    if name in ("ServiceStartTimeFrom", "ServiceStopTimeTo"):
        [limit] = texts
        assert re.fullmatch(r"\d{4}(\d\d){0,5}", limit), limit
        own = _slot(entry, "serviceStartTime" if "Start" in name else "serviceStopTime")
        return not own or (own[0].ljust(14, "0") >= limit.ljust(14, "0")) == ("From" in name)
    values = {value for text in texts for value in _strings(text)}
    if name == "PatientId":
        assert len(values) == 1 and texts[0][0] == "'"
        return _identifier(entry, name).get("value") in values
    if name == "Status":
        return entry.get("status") in values
    if name == "ReferenceIdList":
        return bool(values & set(_slot(entry, REFERENCES)))
    codes = _classifications(entry, name)
    return any(f"{c.get('nodeRepresentation')}^^{_slot(c, 'codingScheme')[0]}" in values for c in codes)


def _errors(codes):
    listed = "".join(f'<rs:RegistryError errorCode="{c}" codeContext="at inner.example"/>' for c in codes)
    return listed and f"<rs:RegistryErrorList>{listed}</rs:RegistryErrorList>"


class Registry:
    """`credential` and `ca` are `pki.Credential`s. Call `stop`, which fails if any request was invalid."""

    def __init__(self, folder, credential, ca):
        self.entries, self.documents = [], {}
        self.queries, self.fetches, self.invalid = (
            [],
            [],
            [],
        )  # (id, [(name, values)]); (home, repository, id)
        self.reference_ids = True
        self.errors, self.status = [], "Success"  # of every query
        self.http_status = 200
        self.repository_status = None  # in place of that, for the repository alone
        self._lock = threading.Lock()
        self._schemas = schema("ebRS/query"), schema("IHE/XDS.b_DocumentRepository")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*credential.save(folder, f"xds-{uuid.uuid4().hex}"))
        context.load_verify_locations(cadata=ca.certificate.public_bytes(Encoding.DER))
        context.verify_mode = ssl.CERT_REQUIRED
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.socket = context.wrap_socket(self._server.socket, True, do_handshake_on_connect=False)
        self._server.registry, self._server.handle_error = self, lambda *_: None
        self.url = f"https://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    @property
    def section(self):
        """The `xds` section of a configuration."""
        repositories = {REPOSITORY: f"{self.url}/iti43"}
        return {"registry": f"{self.url}/iti18", "repositories": repositories, "patient_domain": DOMAIN}

    def stop(self):
        self._server.shutdown()
        self._server.server_close()
        assert not self.invalid, self.invalid

    def add(self, manifest, patient, *, home="", references=(), start="", codes=None, slots=None):
        """`patient` is the id as HL7 escapes it. `codes` is like {"EventCodeList": [("CT", DCM)]}."""
        sample = etree.parse(shared("samples/xds/rad68-manifest-metadata.nist.xml"))
        entry = copy.deepcopy(sample.find(f".//{RIM}ExtrinsicObject"))
        entry.tail, uid = None, str(pydicom.dcmread(BytesIO(manifest)).SOPInstanceUID)
        entry.set("status", f"{EB}:StatusType:Approved")
        if home:
            entry.set("home", f"urn:oid:{home}")
        _identifier(entry, "UniqueId").set("value", uid)
        _identifier(entry, "PatientId").set("value", f"{patient}^^^&{DOMAIN}&ISO")
        own = {
            "repositoryUniqueId": [REPOSITORY],
            "size": [len(manifest)],
            "hash": [hashlib.sha1(manifest).hexdigest()],
            "serviceStartTime": [start] if start else [],
            "serviceStopTime": [],
            REFERENCES: references,
        }
        for name, values in (own | (slots or {})).items():
            _set_slot(entry, name, values)
        [model] = _classifications(entry, "FormatCode")
        for name, pairs in (codes or {}).items():
            for old in _classifications(entry, name):
                entry.remove(old)
            for code, scheme in pairs:
                model.addnext(new := copy.deepcopy(model))
                new.attrib.update({"classificationScheme": SCHEMES[name], "nodeRepresentation": code})
                _set_slot(new, "codingScheme", [scheme])
        self.entries.append(entry)
        self.documents[entry.get("home", ""), uid] = manifest
        return uid

    def answer(self, path, content_type, data):
        if path == "/iti43":
            package = email.message_from_bytes(f"Content-Type: {content_type}\r\n\r\n".encode() + data)
            data = package.get_payload(0).get_payload(decode=True)
        envelope = etree.fromstring(data)
        [request] = envelope.find("{*}Body")
        action = "RetrieveDocumentSet" if path == "/iti43" else "RegistryStoredQuery"
        assert envelope.findtext("*/{*}Action") == f"urn:ihe:iti:2007:{action}"
        with self._lock:
            self._schemas[path == "/iti43"].assertValid(request)
            body, document = self._retrieve(request) if path == "/iti43" else (self._query(request), None)
        xml = (
            f'<Envelope xmlns="http://www.w3.org/2003/05/soap-envelope" xmlns:rs="{EB}:xsd:rs:3.0" '
            f'xmlns:a="http://www.w3.org/2005/08/addressing"><Header><a:Action>urn:ihe:iti:2007:{action}'
            f"Response</a:Action><a:RelatesTo>{envelope.findtext('*/{*}MessageID')}</a:RelatesTo></Header>"
            f"<Body>{body}</Body></Envelope>"
        ).encode()
        if document is None:
            return "application/soap+xml", xml
        part = b"--edge-of-xds\r\nContent-Type: application/%b\r\nContent-ID: <%b>\r\n\r\n%b\r\n"
        parts = part % (b"xop+xml", b"root", xml) + part % (b"dicom", b"kos", document)
        return 'multipart/related; boundary=edge-of-xds; start="<root>"', parts + b"--edge-of-xds--\r\n"

    def _query(self, request):
        query = request.find(f"{RIM}AdhocQuery")
        slots = [(s.get("name").removeprefix("$XDSDocumentEntry"), s.xpath("*/*/text()")) for s in query]
        self.queries.append((query.get("id"), slots))
        names = {name for name, _ in slots}
        assert {"PatientId", "Status"} <= names
        assert query.get("id") == (BY_REFERENCE if "ReferenceIdList" in names else FIND)
        status, errors = self.status, self.errors
        if query.get("id") == BY_REFERENCE and not self.reference_ids:
            status, errors = "Failure", ["XDSUnknownStoredQuery"]
        verdicts = [(entry, [_passes(entry, *slot) for slot in slots]) for entry in self.entries]
        found = [entry for entry, passed in verdicts if status != "Failure" and all(passed)]
        listed = "".join(etree.tostring(entry).decode() for entry in found)
        prefix = "urn:ihe:iti:2007" if status == "PartialSuccess" else EB
        return (
            f'<q:AdhocQueryResponse xmlns:q="{EB}:xsd:query:3.0" '
            f'status="{prefix}:ResponseStatusType:{status}">'
            f'{_errors(errors)}<RegistryObjectList xmlns="{RIM[1:-1]}">'
            f"{listed}</RegistryObjectList></q:AdhocQueryResponse>"
        )

    def _retrieve(self, request):
        names = ("HomeCommunityId", "RepositoryUniqueId", "DocumentUniqueId")
        home, repository, uid = (request.findtext(f"*/{{*}}{name}", "") for name in names)
        self.fetches.append((home, repository, uid))
        document = self.documents.get((home, uid))
        status, errors = ("Success", []) if document else ("Failure", ["XDSDocumentUniqueIdError"])
        entry = (
            f"<DocumentResponse><RepositoryUniqueId>{repository}</RepositoryUniqueId><DocumentUniqueId>{uid}"
            "</DocumentUniqueId><mimeType>application/dicom</mimeType><Document><Include href='cid:kos' "
            "xmlns='http://www.w3.org/2004/08/xop/include'/></Document></DocumentResponse>"
        )
        return (
            f'<RetrieveDocumentSetResponse xmlns="{XDS}"><rs:RegistryResponse '
            f'status="{EB}:ResponseStatusType:{status}">{_errors(errors)}</rs:RegistryResponse>'
            f"{entry if document else ''}</RetrieveDocumentSetResponse>"
        ), document


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        registry, data = self.server.registry, self.rfile.read(int(self.headers["Content-Length"]))
        status = (self.path == "/iti43" and registry.repository_status) or registry.http_status
        try:
            content_type, body = registry.answer(self.path, self.headers["Content-Type"], data)
        except Exception as error:  # noqa: BLE001 - `stop` raises it in the test's own thread
            registry.invalid.append(error)
            status, content_type, body = 500, "text/plain", b"invalid"
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        if status != 200:
            self.send_header("Retry-After", "7")
        self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
