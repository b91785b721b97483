"""The bodies of DICOMweb replies: compression, multipart, metadata and its links, and ZIP files."""

import gzip
import json
import zipfile
import zlib
from io import BytesIO
from types import SimpleNamespace

from tests.fuzz.target import LIMITS, Parts, expect, target, with_last
from tests.manifests.documents import dicom_json
from tests.support.dicom import MULTIPART, multipart, part
from xcwado.backends.base import own_head
from xcwado.dicomweb.datasets import DataSetSplitter
from xcwado.dicomweb.metadata import JsonArrayReader, header_of, header_reader
from xcwado.dicomweb.multipart import MultipartError, MultipartReader
from xcwado.dicomweb.relink import Relinker, RelinkError
from xcwado.dicomweb.search.native import to_xml
from xcwado.gateway.zip_body import zip_body_for
from xcwado.inflate import STEP_BYTES, Decompressor

JSON, XML = "application/dicom+json", "application/dicom+xml"
DATA_SET = dicom_json(
    {
        "SOPClassUID": "1.2.840.10008.5.1.4.1.1.2",
        "SOPInstanceUID": "1.2.3.4",
        "StudyDate": "20240229",
        "StudyTime": "1030",
        "Modality": "CT",
        "ReferencedStudySequence": [{"PatientID": "OTHER", "StudyDescription": 'a "}" \\'}],
        "RetrieveURL": "https://pacs.test/rs/studies/1.2",
        "PatientName": "Müller^Zoë=山田",
        "PatientID": "P1",
        "IssuerOfPatientID": "NORTH",
        "IssuerOfPatientIDQualifiersSequence": [{"UniversalEntityID": "2.9", "UniversalEntityIDType": "ISO"}],
        "StudyInstanceUID": "1.2",
        "SeriesInstanceUID": "1.2.3",
        "SeriesNumber": 7,
    }
) | {"7FE00010": {"vr": "OW", "BulkDataURI": "https://pacs.test/rs/studies/1.2/bulk/1?a=1&b=2"}}
AS_JSON, AS_XML = json.dumps(DATA_SET).encode(), to_xml(DATA_SET)

_MULTIPARTS = (
    multipart(b"one", b"", b"\r\n--Bx\r"),
    b"preamble\r\n" + part(b"four", b"Content-Length: 4\r\nA: b\r\n c\r\n") + b"--B-- \r\nepilogue",
    b"--B \nContent-Type: image/png\n\none\n--B\n\ntwo\n--B--",
)


def _parts(reader, chunks):
    parts = Parts()
    for chunk in chunks:
        reader.feed(chunk, parts)
    reader.finish(parts)
    return parts.ended


@target(*_MULTIPARTS, refusals=MultipartError, streaming=True)
def multipart_body(chunks):
    return _parts(MultipartReader(b"B", LIMITS.part_header_bytes), chunks)


@target(multipart(b"--'B'"), multipart(b"--B", boundary=b"'B'"), refusals=MultipartError, streaming=True)
def multipart_in_apostrophes(chunks):
    """Only the body can show whether they are quotes, or part of the boundary."""
    return _parts(MultipartReader(b"'B'", LIMITS.part_header_bytes), chunks)


def _same_as_json(data, parts):
    try:
        whole = json.loads(data.decode())
    except (ValueError, RecursionError):
        return
    found = [json.loads(payload) for _, payload in parts]
    expect(repr(found) == repr(whole if isinstance(whole, list) else [whole]), "json finds other data sets")


@target(
    b"[%b, {}]" % AS_JSON,
    b'\xef\xbb\xbf {"a": {"b": "}\\""}}\n',
    b"[{},{},{}]",
    refusals=MultipartError,
    streaming=True,
    verify=_same_as_json,
)
def json_array(chunks):
    return _parts(JsonArrayReader(), chunks)


@target(
    part(b" " + AS_XML, b"Content-Type: text/xml\r\n") + part(b"<a/>", b"") + b"--B--",
    part(b"[%b]" % AS_JSON, b"Content-Type: application/json+dicom; charset=utf-8\r\n") + b"--B--",
    refusals=MultipartError,
    streaming=True,
)
def metadata_parts(chunks):
    """A multipart of metadata, however its parts are labelled."""
    data_sets, parts, reader = Parts(), Parts(), MultipartReader(b"B", LIMITS.part_header_bytes)
    handler = DataSetSplitter(XML, lambda _: data_sets, parts)
    for chunk in chunks:
        reader.feed(chunk, handler)
    reader.finish(handler)
    return (parts.ended or data_sets.ended) and (parts.ended, data_sets.ended)


def _patient(media_type, chunks):
    reader = header_reader(media_type, LIMITS.dicom_header_bytes)
    return (next(filter(None, map(reader.feed, chunks)), None) or reader.finish()).patient


def _same_patient_as_json(data, patient):
    def unambiguous(pairs):
        if len(dict(pairs)) < len(pairs):
            raise ValueError("a name is given twice")
        return dict(pairs)

    try:
        whole = json.loads(data.decode(), object_pairs_hook=unambiguous)
    except (ValueError, RecursionError):
        return
    if isinstance(whole, dict):  # the reader is given nothing else
        expect(header_of(whole).patient == patient, "json finds another patient")


@target(
    AS_JSON,
    json.dumps(DATA_SET, indent=1),
    streaming=True,
    verify=_same_patient_as_json,
    verify_refusal=lambda data: _same_patient_as_json(data, None),
)
def metadata_json(chunks):
    return _patient(JSON, chunks)


@target(AS_XML, streaming=True)
def metadata_xml(chunks):
    return _patient(XML, chunks)


def _relinked(media_type, chunks):
    links = SimpleNamespace(bulk_data=lambda link: f"ours:{len(link)}", retrieve_url=lambda _: "ours:")
    relinker = Relinker.of(media_type, links)
    return b"".join(relinker.feed(chunk, last) for chunk, last in with_last(chunks))


@target(AS_JSON, '{"00081190": null, "a": ["BulkDataURI"]}', refusals=RelinkError, streaming=True)
def links_json(chunks):
    return _relinked(JSON, chunks)


@target(
    AS_XML,
    "<d:DicomAttribute tag='00081190'><d:Value><![CDATA[a]]></d:Value></d:DicomAttribute>",
    "<d:BulkData URI='b'/>",
    refusals=RelinkError,
    streaming=True,
)
def links_xml(chunks):
    return _relinked(XML, chunks)


def _holds_the_parts(data, archive):
    with zipfile.ZipFile(BytesIO(archive)) as file:
        names = file.namelist()
        expect(all(name.replace(".", "", 1).isalnum() for name in names), "an entry's name is not plain")
        payloads = [payload for _, payload in multipart_body.read([data])]
        expect(list(map(file.read, names)) == payloads, "the entries are not the parts")


@target(*_MULTIPARTS, refusals=MultipartError, verify=_holds_the_parts)
def zip_file(data):
    auditor = SimpleNamespace(gate=lambda _type_of, onward: onward)
    archive = zip_body_for(own_head(200, MULTIPART), auditor, SimpleNamespace(warnings=lambda _: ()), LIMITS)
    archive.feed(data, True)
    return b"".join(archive.take(True))


def _same_as_in_one_step(data, found):
    plain = b""
    while data:
        member = zlib.decompressobj(32 + zlib.MAX_WBITS)  # gzip or zlib
        plain += member.decompress(data)
        expect(member.eof, "a body that is cut short passes as whole")
        data = member.unused_data
    expect((len(plain), zlib.crc32(plain)) == found, "in one step, it gives other bytes")


@target(
    gzip.compress(b"[{},{}" * 4000, mtime=0) + gzip.compress(b"]", 0, mtime=0),
    zlib.compress(AS_JSON),
    refusals=zlib.error,
    streaming=True,
    verify=_same_as_in_one_step,
)
def compressed_body(chunks):
    body, size, checksum = Decompressor(), 0, 0
    for chunk in chunks:
        body.feed(chunk)
        while body.pending:
            output = body.step()
            expect(len(output) <= STEP_BYTES, "one step gives too much")
            size, checksum = size + len(output), zlib.crc32(output, checksum)
    return body.whole and (size, checksum)
