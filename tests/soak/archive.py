"""What an honest archive that holds every study answers, in DICOMweb and in SOAP. No I/O."""

import json
import re
from functools import cache
from io import BytesIO
from types import SimpleNamespace
from typing import NamedTuple
from xml.sax.saxutils import escape

import pydicom
from lxml import etree
from PIL import Image

from tests.soak.studies import SIDE, numbered, study
from tests.support import soap
from tests.support.dicom import part

BOUNDARY = b"soak-7f3a9c1e5b"
ADDRESS = "archive.invalid"  # in its links, which no reply may show
JSON, XML, OCTETS, PNG = (
    "application/dicom+json",
    "application/dicom+xml",
    "application/octet-stream",
    "image/png",
)

_PATH = re.compile(
    r"/studies/(?P<study>[\d.]+)(/series/(?P<series>[\d.]+))?(/instances/(?P<instance>[\d.]+))?"
    r"(/frames/(?P<frames>[\d,]+))?(/(?P<resource>metadata|rendered|thumbnail|bulkdata)(/7FE00010)?)?(\?|$)"
)
_SOUGHT = re.compile(r"=(?:PATIENT-|2\.999\.77\.)(\d+)")


class Reply(NamedTuple):
    resource: str
    content_type: str
    body: bytes
    status: int = 200


def _multipart(resource, media_type, payloads):
    headers = f"Content-Type: {media_type}\r\n".encode()
    body = b"".join([*(part(payload, headers, BOUNDARY) for payload in payloads), b"--%b--\r\n" % BOUNDARY])
    return Reply(resource, f'multipart/related; type="{media_type}"; boundary={BOUNDARY.decode()}', body)


@cache
def _metadata(instance):
    model = pydicom.dcmread(BytesIO(instance.file), stop_before_pixels=True).to_json_dict()
    return model | {
        "7FE00010": {"vr": "OW", "BulkDataURI": f"https://{ADDRESS}{instance.path}/bulkdata/7FE00010"}
    }


def _xml_attributes(model):
    for tag, element in model.items():
        yield f'<DicomAttribute tag="{tag}" vr="{element["vr"]}">'
        if "BulkDataURI" in element:
            yield f'<BulkData uri="{element["BulkDataURI"]}"/>'
        for number, value in enumerate(element.get("Value", ()), 1):
            if element["vr"] == "SQ":
                yield from (f'<Item number="{number}">', *_xml_attributes(value), "</Item>")
            elif element["vr"] == "PN":
                family, given = map(escape, value["Alphabetic"].split("^"))
                yield f'<PersonName number="{number}"><Alphabetic><FamilyName>{family}</FamilyName>'
                yield f"<GivenName>{given}</GivenName></Alphabetic></PersonName>"
            else:
                yield f'<Value number="{number}">{escape(str(value))}</Value>'
        yield "</DicomAttribute>"


def _xml(model):
    root = '<NativeDicomModel xmlns="http://dicom.nema.org/PS3.19/models/NativeDICOM" xml:space="preserve">'
    return "".join([root, *_xml_attributes(model), "</NativeDicomModel>"]).encode()


def _picture(frame):
    Image.frombytes("L", (SIDE, SIDE), frame).save(file := BytesIO(), "PNG", compress_level=0)
    return file.getvalue()


def _search(query):
    if re.search(r"\boffset=[1-9]", query):
        return Reply("search", JSON, b"", 204)
    model = _metadata(study(int(_SOUGHT.search(query)[1])).instances[0])
    result = {tag: element for tag, element in model.items() if tag == "0020000D" or tag.startswith("0010")}
    return Reply("search", JSON, json.dumps([result]).encode())


def reply_to(target, xml=False):
    """`target` is a path with its query. `xml` asks for metadata in that form."""
    if "/studies?" in target:
        return _search(target)
    asked = _PATH.search(target).groupdict("")
    instances = numbered(asked["study"]).within(asked["series"], asked["instance"])
    frames = [int(number) for number in (asked["frames"] or "1").split(",")]
    match resource := asked["resource"] or ("frames" if asked["frames"] else "instances"):
        case "instances":
            return _multipart(resource, "application/dicom", [instance.file for instance in instances])
        case "metadata" if xml:
            return _multipart(resource, XML, [_xml(_metadata(instance)) for instance in instances])
        case "metadata":
            return Reply(resource, JSON, json.dumps(list(map(_metadata, instances))).encode())
        case "frames":
            return _multipart(resource, OCTETS, map(instances[0].frame, frames))
        case "bulkdata":
            return _multipart(resource, OCTETS, [instance.pixels for instance in instances])
        case "rendered" if not asked["instance"]:
            return _multipart(resource, PNG, [_picture(instance.frame(1)) for instance in instances])
    # The last instance, so that a gateway which takes a study's first patient for its only one is found out.
    return Reply(resource, PNG, _picture(instances[-1].frame(frames[0])))


def soap_reply_to(request):
    """The answer to RAD-69. Some studies come in base64, and some with the envelope after the images."""
    envelope = etree.fromstring(re.search(rb"<(\w+:)?Envelope.*Envelope>", request, re.DOTALL)[0])
    sent = []
    for document in envelope.iter("{*}DocumentRequest"):
        uid, home, repository = (
            document.findtext(f"{{*}}{name}", "")
            for name in ("DocumentUniqueId", "HomeCommunityId", "RepositoryUniqueId")
        )
        holder = numbered(document.getparent().getparent().get("studyInstanceUID"))
        sent.append((soap.Wish(uid, home, repository), holder.within(instance=uid)[0].file))
    asking = SimpleNamespace(action=soap.RAD_69, id=envelope.findtext(".//{*}MessageID"))
    dialect = holder.uid[-1]
    body = soap.answering(asking, sent, inline=[0] if dialect == "1" else (), root_last=dialect == "2")
    return Reply("instances", soap.MTOM, body)
