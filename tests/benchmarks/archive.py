"""An origin that gives one `Series` by WADO-RS, whole or by instance, and by RAD-69.

Run as `python -m tests.benchmarks.archive BYTES PORT CERTIFICATE KEY CA`.
"""

import re
import sys
from functools import partial

from tests.benchmarks.bodies import BOUNDARY, CLOSING, CONTENT_TYPE, dicom_part
from tests.benchmarks.generator import listen
from tests.benchmarks.series import Series, number_of
from tests.support.dicom import part
from tests.support.wire import chunk
from xcwado.xds.soap.names import RAD_69, RS, SOAP, SUCCESS, WSA, XDS, XOP

_ROOT_TYPE = b'Content-Type: application/xop+xml; type="application/soap+xml"\r\nContent-ID: <root>\r\n'
MTOM_TYPE = (
    'multipart/related; type="application/xop+xml"; start="<root>"; start-info="application/soap+xml"; '
    f"boundary={BOUNDARY.decode()}"
)


def root_part(action, header, body):
    envelope = (
        f'<s:Envelope xmlns:s="{SOAP}" xmlns:a="{WSA}"><s:Header><a:Action>{action}</a:Action>{header}'
        f"</s:Header><s:Body>{body}</s:Body></s:Envelope>"
    )
    return part(envelope.encode(), _ROOT_TYPE, BOUNDARY)


def _soap_parts(series, request):
    asked = re.findall(r"RepositoryUniqueId>([^<]+)</[^>]+><[^>]*DocumentUniqueId>([^<]+)", request)
    listed = "".join(
        f"<DocumentResponse><RepositoryUniqueId>{location}</RepositoryUniqueId>"
        f"<DocumentUniqueId>{uid}</DocumentUniqueId><mimeType>application/dicom</mimeType>"
        f'<Document><Include xmlns="{XOP}" href="cid:{uid}"/></Document></DocumentResponse>'
        for location, uid in asked
    )
    message_id = re.search(r"MessageID>([^<]+)", request)[1]
    yield root_part(
        RAD_69.response_action,
        f"<a:RelatesTo>{message_id}</a:RelatesTo>",
        f'<RetrieveDocumentSetResponse xmlns="{XDS}"><RegistryResponse xmlns="{RS}" status="{SUCCESS}"/>'
        f"{listed}</RetrieveDocumentSetResponse>",
    )
    for _, uid in asked:
        headers = f"Content-Type: application/dicom\r\nContent-ID: <{uid}>\r\n".encode()
        yield part(series.instance(number_of(uid)), headers, BOUNDARY)


def _serve(series, sock):
    with sock.makefile("rb") as file:
        while line := file.readline():
            (method, path, _), length = line.decode().split(), 0
            while line := file.readline().strip():
                length = int(line[15:]) if line.lower().startswith(b"content-length:") else length
            if method == "POST":
                kind, parts = MTOM_TYPE, _soap_parts(series, file.read(length).decode())
            else:
                numbers = [number_of(path)] if "/instances/" in path else range(series.count)
                kind, parts = CONTENT_TYPE, (dicom_part(series.instance(number)) for number in numbers)
            sock.sendall(
                f"HTTP/1.1 200 OK\r\nContent-Type: {kind}\r\nTransfer-Encoding: chunked\r\n\r\n".encode()
            )
            for each in parts:
                sock.sendall(chunk(each))
            sock.sendall(chunk(CLOSING) + chunk(b""))


if __name__ == "__main__":
    listen(partial(_serve, Series(int(sys.argv[1]))), *sys.argv[2:])
