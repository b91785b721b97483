"""What a reply's body holds, compared with what was asked for. It uses none of the product's readers."""

import base64
import contextlib
import json
import re
import zipfile
import zlib
from io import BytesIO
from typing import NamedTuple
from urllib.parse import unquote

from lxml import etree
from PIL import Image

from tests.soak.archive import ADDRESS
from tests.soak.routes import FILES, METADATA, PICTURES, SOAP
from tests.soak.studies import patients_of, study
from tests.support.dicom import split

_UNREADABLE = (AssertionError, ValueError, LookupError, OSError, etree.XMLSyntaxError, zipfile.BadZipFile)
_ZIP_END = b"PK\5\6"
_PIXEL_MARK_BYTES = 16
_FACTS = ("00080018", "00100020", "00100021", "00400032", "00280008")  # see `_facts`


class Content(NamedTuple):
    closed: bool = False  # it has the end of its format: a closing delimiter, a ZIP's directory, a bracket
    sound: bool = False  # it can be read, and all that it holds was asked for, is right, and comes once
    exact: bool = False  # it is sound, and lacks nothing
    admitted: bool = False  # it says that it lacks something
    patients: tuple[str, ...] = ()  # of whom it has anything at all


def examine(plan, status, headers, body):
    """`headers` is an email.message.Message. The body may have been cut anywhere."""
    if headers.get("Content-Encoding") == "gzip":
        body = zlib.decompressobj(31).decompress(body)
    boundary = (headers.get_boundary() or "").encode()
    admitted = status == 206 or "may be incomplete" in headers.get("Warning", "")
    try:
        if plan.kind in SOAP:
            items, admitted = _documents(plan, split(body, boundary))
        elif plan.kind == "bulkdata" and boundary:
            items = _values(split(body, boundary))
        else:
            items = _items(plan, [payload for _, payload in split(body, boundary)] if boundary else [body])
    except _UNREADABLE:
        closed = b"\r\n--%b--" % boundary in body if boundary else _ZIP_END in body[-22:]
        return Content(closed, patients=_patients(plan, body, boundary))
    wanted = _wanted(plan)
    sound = len(set(items)) == len(items) and set(items) <= set(wanted)
    if plan.kind == "frames":
        exact = items == wanted
    else:
        exact = sound and len(items) == (1 if plan.kind == "thumbnail" else len(wanted))
    if plan.kind in (*METADATA, "search") and ADDRESS.encode() in body:
        sound = exact = False
    known = exact and plan.kind not in ("thumbnail", "search")
    patients = patients_of(plan.instances) if known else _patients(plan, body, boundary)
    return Content(True, sound, exact, admitted, patients)


def _wanted(plan):
    """The items of a whole reply. A thumbnail is any one of them."""
    instances = plan.instances
    if plan.kind in FILES:
        return [instance.file for instance in instances]
    if plan.kind in METADATA:
        return [_facts(instance) for instance in instances]
    if plan.kind == "search":
        return [study(plan.study).uid]
    if plan.kind == "bulkdata":
        return [instance.pixels for instance in instances]
    first_only = plan.route.archive_renders if plan.instance else plan.route.relays_series
    if plan.kind == "rendered" and not plan.frames and not first_only:
        return [instance.frame(n) for instance in instances for n in range(1, instance.frames + 1)]
    return [instance.frame(number) for instance in instances for number in plan.frames or [1]]


def _facts(instance):
    patient = instance.patient
    return instance.uid, patient.id, patient.issuer, patient.universal_id, str(instance.frames)


def _json_facts(model):
    model = model | model.get("00100024", {}).get("Value", [{}])[0]
    return tuple(str(model.get(tag, {}).get("Value", [""])[0]) for tag in _FACTS)


def _pixels(picture):
    if not picture.endswith(b"IEND\xaeB`\x82"):
        raise ValueError("not a whole PNG")
    return Image.open(BytesIO(picture)).tobytes()


def _items(plan, payloads):
    match plan.kind:
        case "zip":
            with zipfile.ZipFile(BytesIO(payloads[0])) as archive:
                return [archive.read(name) for name in archive.namelist() if name != "INCOMPLETE.txt"]
        case "metadata":
            return list(map(_json_facts, json.loads(payloads[0])))
        case "metadata-xml":
            models = map(etree.fromstring, payloads)
            return [tuple(m.findtext(f".//*[@tag='{tag}']/{{*}}Value", "") for tag in _FACTS) for m in models]
        case "search":
            return [result["0020000D"]["Value"][0] for result in json.loads(payloads[0])]
        case "rendered" | "thumbnail":
            return list(map(_pixels, payloads))
    return payloads


def _values(parts):
    """The pixel data of each instance. A gateway may send it in frames, if it cannot get it in one piece."""
    values = []
    for headers, payload in parts:
        frame = re.search(r"/frames/(\d+)", headers)
        values.append(values.pop() + payload if frame and frame[1] != "1" else payload)
    return values


def _documents(plan, parts):
    """The files of a SOAP answer, and whether its status and errors own up to each that it lacks."""
    envelope = etree.fromstring(parts[0][1])
    attached = {headers.partition("<")[2].partition(">")[0]: payload for headers, payload in parts[1:]}
    files, absent = [], {instance.uid: instance for instance in plan.instances}
    for response in envelope.iter("{*}DocumentResponse"):
        include = response.find("{*}Document/{*}Include")
        if include is None:
            file = base64.b64decode(response.findtext("{*}Document"))
        else:
            file = attached.pop(unquote(include.get("href").removeprefix("cid:")))
        if absent.pop(response.findtext("{*}DocumentUniqueId")).file != file:
            raise ValueError("a file under another's UID")
        files.append(file)
    if attached:
        raise ValueError("an attachment that nothing refers to")
    errors = " ".join(error.get("codeContext") for error in envelope.iter("{*}RegistryError"))
    success = envelope.find(".//{*}RegistryResponse").get("status").endswith(":Success")
    return files, not success and all(uid in errors for uid in absent)


def _patients(plan, body, boundary):
    instances = study(plan.study).instances
    if plan.kind == "search":
        return ()  # the results of a search are not recorded
    if plan.kind in FILES:
        return patients_of(i for i in instances if i.first_mark in body)
    if plan.kind in METADATA:
        return patients_of(
            i for i in instances if b'"%b"' % (u := i.uid.encode()) in body or b">%b<" % u in body
        )
    if plan.instance:
        return patients_of(plan.instances if body else ())
    if plan.kind not in PICTURES:
        return patients_of(i for i in instances if i.frame(1)[:_PIXEL_MARK_BYTES] in body)
    pictures = [p.partition(b"\r\n\r\n")[2] for p in body.split(b"\r\n--" + boundary)] if boundary else [body]
    shown = set()
    for picture in pictures:
        with contextlib.suppress(*_UNREADABLE):
            shown.add(_pixels(picture))
    return patients_of(i for i in instances if i.frame(1) in shown)
