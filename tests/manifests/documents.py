"""One manifest in every encoding, made without the code under test."""

import json
import zlib

from pydicom.datadict import dictionary_VR, tag_for_keyword

from tests.dicom.encoded import DEFLATED, ENCODINGS, EXPLICIT, IMPLICIT, PREAMBLE, deflated, meta
from xcwado.dicom.header import Patient
from xcwado.manifests.model import InstanceReference, Manifest, SeriesReference

LIMIT = 64 << 20
CT = "1.2.840.10008.5.1.4.1.1.2"
KOS = "1.2.840.10008.5.1.4.1.1.88.59"
URL = "https://pacs.test/rs"
MANIFEST = Manifest(
    "1.9",
    Patient("P7", "NORTH", "2.999.5", "ISO", "Müller^Zoë"),
    (
        SeriesReference(
            "1.2",
            "1.2.1",
            (InstanceReference("1.2.1.1", CT), InstanceReference("1.2.1.22", CT)),
            "2.999.1",
            URL,
        ),
        SeriesReference("1.2", "1.2.2", (InstanceReference("1.2.2.1", CT),), "2.999.2"),
    ),
)


def kos(manifest=MANIFEST, **changes):
    """Text and lists of items, by keyword. A change to None removes the attribute."""
    studies = {}
    for series in manifest.series:
        studies.setdefault(series.study, []).append(
            {
                "SeriesInstanceUID": series.uid,
                "RetrieveLocationUID": series.location,
                "RetrieveURL": series.retrieve_url,
                "ReferencedSOPSequence": [
                    {"ReferencedSOPClassUID": i.sop_class, "ReferencedSOPInstanceUID": i.uid}
                    for i in series.instances
                ],
            }
        )
    patient = manifest.patient
    document = {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": KOS,
        "SOPInstanceUID": manifest.uid,
        "PatientName": patient.name,
        "PatientID": patient.id,
        "IssuerOfPatientID": patient.issuer,
        "IssuerOfPatientIDQualifiersSequence": [
            {"UniversalEntityID": patient.universal_id, "UniversalEntityIDType": patient.universal_id_type}
        ],
        "ConceptNameCodeSequence": [{"CodeValue": "113030", "CodingSchemeDesignator": "DCM"}],
        "CurrentRequestedProcedureEvidenceSequence": [
            {"StudyInstanceUID": uid, "ReferencedSeriesSequence": series} for uid, series in studies.items()
        ],
        "ContentSequence": [{"ValueType": "TEXT", "ConceptNameCodeSequence": [{"CodeValue": "113001"}]}],
    }
    return {keyword: value for keyword, value in (document | changes).items() if value is not None}


def elements(document, encoding=EXPLICIT, *, defined=False, vr=None, unknown=False):
    """`vr` replaces that of every plain value. With `unknown`, the sequences at the top are UN."""
    data = []
    for tag, value in sorted((tag_for_keyword(keyword), value) for keyword, value in document.items()):
        if isinstance(value, list):
            inside = IMPLICIT if unknown else encoding
            items = (inside.item(elements(item, inside, defined=defined, vr=vr), defined) for item in value)
            data.append(
                encoding.sequence(tag, *items, defined=defined, vr="UN" if unknown else "SQ", inside=inside)
            )
        else:
            text = value if isinstance(value, bytes) else value.encode()
            data.append(
                encoding.element(
                    tag, vr or dictionary_VR(tag).replace("UR", "UT"), text + b" " * (len(text) % 2)
                )
            )
    return b"".join(data)


def part10(document):
    return EXPLICIT.file(elements(document))


def files(document):
    for defined in (False, True):
        for encoding in ENCODINGS:
            data = elements(document, encoding, defined=defined)
            yield encoding.file(data)
            yield encoding.file(data)[128:]
            yield encoding.file(data)[132:]
            yield data
            yield (
                PREAMBLE
                + meta(IMPLICIT.uid if encoding.explicit else DEFLATED) * (encoding.order == "<")
                + data
            )
            yield encoding.file(elements(document, encoding, defined=defined, unknown=True))
        for vr in ("SH", "UI", "US", "UN", "OB"):
            yield EXPLICIT.file(elements(document, defined=defined, vr=vr))
    yield PREAMBLE + meta("1.2.840.10008.1.2.4.50") + elements(document)
    yield deflated(elements(document))
    yield deflated(elements(document), level=0)
    yield deflated(elements(document), wbits=zlib.MAX_WBITS)


def dicom_json(document):
    attributes = {}
    for keyword, value in document.items():
        tag = tag_for_keyword(keyword)
        attribute = attributes[f"{tag:08X}"] = {"vr": dictionary_VR(tag)}
        if isinstance(value, list):
            attribute["Value"] = [dicom_json(item) for item in value]
        elif attribute["vr"] == "PN":
            attribute["Value"] = [
                dict(zip(("Alphabetic", "Ideographic", "Phonetic"), value.split("="), strict=False))
            ]
        elif value:
            attribute["Value"] = [value]
    return attributes


def bundle(manifest=MANIFEST, prefix="urn:oid:"):
    patient = manifest.patient
    family, given = patient.name.split("^")
    resources = [
        {
            "resourceType": "Patient",
            "id": "p",
            "identifier": [
                {
                    "system": f"urn:oid:{patient.universal_id}",
                    "value": patient.id,
                    "assigner": {"display": patient.issuer},
                }
            ],
            "name": [{"family": family, "given": [given]}],
        }
    ]
    studies = {}
    for number, series in enumerate(manifest.series):
        extension = {
            "url": "https://ihe.test/MadoRetrieveLocationUIDExtension",
            "valueString": prefix + series.location,
        }
        resources.append(
            {
                "resourceType": "Endpoint",
                "id": f"e{number}",
                "extension": [extension],
                "connectionType": {"code": "dicom-wado-rs"},
                "address": series.retrieve_url or "http://notspecified",
            }
        )
        instances = [
            {"uid": prefix + i.uid, "sopClass": {"code": prefix + i.sop_class}} for i in series.instances
        ]
        studies.setdefault(series.study, []).append(
            {
                "uid": prefix + series.uid,
                "endpoint": [{"reference": f"Endpoint/e{number}"}],
                "instance": instances,
            }
        )
    resources += [
        {
            "resourceType": "ImagingStudy",
            "identifier": [{"value": "ACC1"}, {"system": "urn:dicom:uid", "value": prefix + uid}],
            "subject": {"reference": "Patient/p"},
            "series": series,
        }
        for uid, series in studies.items()
    ]
    return {
        "resourceType": "Bundle",
        "identifier": {"value": prefix + manifest.uid},
        "entry": [{"resource": resource} for resource in resources],
    }


def text(value, encoding="utf-8"):
    return json.dumps(value, ensure_ascii=False).encode(encoding)


def every_encoding(manifest=MANIFEST):
    yield from files(kos(manifest))
    attributes = dicom_json(kos(manifest))
    for value in (
        attributes,
        [attributes],
        *(bundle(manifest, prefix) for prefix in ("", "oid:", "urn:oid:")),
    ):
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
            yield text(value, encoding)
