"""An MHD Document Responder: a double, with no access control but TLS. It also runs any scripted server."""

import base64
import hashlib
import http.server
import json
import re
import ssl
import threading
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

from tests.support.wire import response

FHIR = "application/fhir+json"
KOS = "1.2.840.10008.5.1.4.1.1.88.59"
DCM = "http://dicom.nema.org/resources/ontology/DCM"
HOME = "https://profiles.ihe.net/ITI/MHD/StructureDefinition/ihe-homeCommunityId"
_XDS, _MADO = "urn:ietf:rfc:3986", DCM
TYPES = {
    "xds": (_XDS, "urn:ihe:iti:xds:2016:studyInstanceUID", "urn:ihe:iti:xds:2013:accession"),
    "mado": (_MADO, "110180", "121022"),
}


def fhir(resource, status=200):
    return response(json.dumps(resource).encode(), status, FHIR)


def outcome(text, severity="error"):
    return {"resourceType": "OperationOutcome", "issue": [{"severity": severity, "diagnostics": text}]}


def bundle(*resources, next=None, own=None, **more):
    links = [{"relation": name, "url": url} for name, url in (("self", own), ("next", next)) if url]
    entries = [{"resource": resource} for resource in resources]
    return {"resourceType": "Bundle", "type": "searchset", "link": links, "entry": entries, **more}


class Responder:
    """An Origin's answer. Later pages are at the base URL itself, by an opaque token."""

    def __init__(self, page=2):
        self.page, self.references, self.documents, self._searches = page, [], {}, []

    def add(self, patient, issuer, document, *, study="", accession="", coding="xds", home="", **facts):
        """Returns the DocumentReference, which may still be changed.

        `facts` are a date, a modality, and the `system` of the accession number.
        """
        name = f"d{len(self.references) + 1}"
        self.documents[name] = document
        system, *types = TYPES[coding]
        values = (study and f"urn:oid:{study}"), accession
        context = {
            "related": [
                {"identifier": {"type": {"coding": [{"system": system, "code": code}]}, "value": value}}
                for code, value in zip(types, values, strict=True)
                if value
            ]
        }
        if "system" in facts:
            context["related"][-1]["identifier"]["system"] = facts["system"]
        if "date" in facts:
            context["period"] = {"start": f"{facts['date']}T08:00:00+02:00"}
        if "modality" in facts:
            context["event"] = [{"coding": [{"system": DCM, "code": facts["modality"]}]}]
        attachment = {
            "contentType": "application/dicom",
            "url": f"Binary/{name}",
            "size": len(document),
            "hash": base64.b64encode(hashlib.sha1(document, usedforsecurity=False).digest()).decode(),
        }
        reference = {
            "resourceType": "DocumentReference",
            "id": name,
            "extension": [{"url": HOME, "valueOid": f"urn:oid:{home}"}] if home else [],
            "status": "current",
            "subject": {"identifier": {"system": f"urn:oid:{issuer}", "value": patient}},
            "content": [{"attachment": attachment, "format": {"code": KOS}}],
            "context": context,
        }
        self.references.append(reference)
        return reference

    def __call__(self, request):
        address = urlsplit(request.target)
        _, base, *path = address.path.split("/")
        query = {name: value for name, (value,) in parse_qs(address.query).items()}
        if path[:1] == ["Binary"] and path[-1] in self.documents:
            return response(self.documents[path[-1]], 200, "application/dicom")
        if path == ["DocumentReference"]:
            token = re.fullmatch(r"([^|]+)\|((?:[^\\|,$]|\\.)+)", query.get("patient.identifier", ""))
            if not token or query.get("status") != "current":
                return fhir(outcome("one patient and a status are required"), 400)
            who = {"system": token[1], "value": re.sub(r"\\(.)", r"\1", token[2])}
            self._searches.append([r for r in self.references if r["subject"]["identifier"] == who])
            search, start = len(self._searches) - 1, 0
        elif not path and "search" in query:
            search, start = int(query["search"]), int(query["from"])
        else:
            return fhir(outcome("there is no such resource"), 404)
        found, end = self._searches[search], start + self.page
        link = f"https://{request.headers['Host']}/{base}?search={search}&from={end}"
        own = f"https://{request.headers['Host']}{request.target}"
        return fhir(bundle(*found[start:end], next=end < len(found) and link, own=own, total=len(found)))


class Threaded:
    """Serves an Origin's answer over mutual TLS, for tests that block. Start it with `site.run`."""

    def __init__(self, site, answer, path="/fhir"):
        self.answer, self.targets, self.tokens = answer, [], set()
        tls, outer = site.tls("documents.test"), self
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tls["trust"])
        context.load_cert_chain(tls["certificate"], tls["key"])
        context.verify_mode = ssl.CERT_REQUIRED

        class Handler(http.server.BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def do_GET(self):
                outer.targets.append(self.path)
                outer.tokens.add(self.headers["Authorization"])
                self.wfile.write(outer.answer(SimpleNamespace(target=self.path, headers=self.headers)))

            def do_POST(self):
                self.rfile.read(int(self.headers["Content-Length"]))
                self.do_GET()

        self._server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self._server.handle_error = lambda *_: None  # a client may hang up without a word
        self.url = f"https://127.0.0.1:{self._server.server_port}{path}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
