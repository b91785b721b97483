"""Imaging manifests in each encoding, and the MHD answers that lead to them."""

import base64

from tests.dicom.encoded import ENCODINGS, EXPLICIT, deflated
from tests.fuzz.target import expect, target
from tests.manifests.documents import bundle, dicom_json, elements, kos, part10, text
from tests.manifests.test_descriptions import library
from tests.support import mhd
from xcwado.config.settings import MIB
from xcwado.consumer.finding.fhir_query import applied_filter
from xcwado.consumer.finding.iti67 import MhdError, cause_in, read_page, read_patient
from xcwado.manifests.contents import read_contents
from xcwado.manifests.reading import ManifestError, read_manifest

_LIMIT = 2 * MIB
_KOS = kos(AccessionNumber="A1", IssuerOfAccessionNumberSequence=[{"UniversalEntityID": "2.9"}])
_FILES = (
    *(encoding.file(elements(_KOS, encoding, defined=encoding is EXPLICIT)) for encoding in ENCODINGS),
    EXPLICIT.file(elements(_KOS, unknown=True)),
    deflated(elements(_KOS), level=0),
)
_SELF = "?patient.identifier=urn:oid:2.9|P1&status=current"
_REFERENCE = mhd.Responder().add(
    "P1", "2.9", b"abc", study="1.2", accession="A1", home="2.8", modality="CT", date="2024-02-29"
)


def _manifest(data):
    manifest = read_manifest(data, _LIMIT)
    expect(manifest.series and all(each.instances for each in manifest.series), "it lists nothing")
    return manifest


@target(*_FILES, library(), refusals=ManifestError)
def manifest_kos(data):
    return _manifest(data), read_contents(data, _LIMIT)


@target(text([dicom_json(_KOS)]), text(dicom_json(_KOS), "utf-16"), refusals=ManifestError)
def manifest_json(data):
    return _manifest(data)


@target(
    text(bundle()),
    text({"resourceType": "Binary", "data": base64.b64encode(part10(_KOS)).decode()}),
    refusals=ManifestError,
)
def manifest_fhir(data):
    return _manifest(data)


@target(
    text(mhd.bundle(_REFERENCE, mhd.outcome("slow", "warning"), next="?p=2", own=_SELF, total=1)),
    refusals=MhdError,
)
def mhd_answer(data):
    cause = cause_in(data)
    page = read_page(data, _LIMIT)
    applied = [applied_filter(link, "P1", "2.9") for link in (page.own, page.next)]
    return cause, page, applied, [reference.describes(b"abc") for reference in page.references]


@target(
    text({"resourceType": "Patient", "identifier": [{"system": "urn:oid:2.9", "value": "P1"}]}),
    refusals=MhdError,
)
def mhd_patient(data):
    return read_patient(data, _LIMIT)
