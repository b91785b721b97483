"""A scripted archive that answers searches, with the faults of real ones."""

import json
from fnmatch import fnmatchcase
from urllib.parse import parse_qs, unquote, urlsplit

from pydicom import Dataset
from pydicom.datadict import keyword_for_tag, tag_for_keyword

from tests.support.dicom import part
from tests.support.wire import response
from xcwado.dicomweb.search.native import from_xml, to_xml

JSON, XML = "application/dicom+json", 'multipart/related; type="application/dicom+xml"'
_COLUMNS = {"StudyInstanceUID": 0, "SeriesInstanceUID": 1, "SOPInstanceUID": 2, "ModalitiesInStudy": 3}


def result(**attributes):
    dataset = Dataset()
    dataset.update(attributes)
    return dataset.to_json_dict()


def as_xml(results, **headers):
    parts = [part(to_xml(each), b"Content-Type: application/dicom+xml\r\n") for each in results]
    return response(b"".join(parts) + b"--B--\r\n", 200, f"{XML}; boundary=B", **headers)


def values(reply):
    """The data sets of a reply in either form, as pydicom has them."""
    if reply.status == 204:
        return []
    assert reply.status in (200, 206) and reply.whole, reply.body[:300]
    is_xml = reply.headers.get_content_maintype() == "multipart"
    return list(map(Dataset.from_json, map(from_xml, reply.payloads) if is_xml else json.loads(reply.body)))


def uids(reply, keyword="StudyInstanceUID"):
    return [dataset[keyword].value for dataset in values(reply)]


class Archive:
    """An Origin's answer. `rows` has a study, a series, an instance and a modality for each instance."""

    def __init__(self, rows, *, cap=None, warns=False, offset="honoured", xml=False, lists=True, most=None):
        """`most` is the greatest limit that it takes, and the status for any above."""
        self.most, self.sent = most, 0
        self.rows, self.cap, self.warns, self.offset, self.xml, self.lists = (
            rows,
            cap,
            warns,
            offset,
            xml,
            lists,
        )

    def __call__(self, request):
        address = urlsplit(request.target)
        *scope, level = address.path.split("/")[2:]
        query = {name: found[0] for name, found in parse_qs(address.query).items()}
        if self.offset == "refused" and "offset" in query:
            return response(b"", 400)
        if self.most and int(query.get("limit", 0)) > self.most[0]:
            return response(b"", self.most[1])
        rows = [row for row in self.rows if list(row[: len(scope) // 2]) == scope[1::2]]
        for name, value in query.items():
            if (column := _COLUMNS.get(keyword_for_tag(name) if name[0] == "0" else name)) is not None:
                rows = [row for row in rows if row[column] in (value.split(",") if self.lists else [value])]
        depth = ("studies", "series", "instances").index(level)
        found = list({row[depth]: row for row in rows}.values())
        found = found[int(query.get("offset", 0)) if self.offset == "honoured" else 0 :]
        size = min(self.cap or len(found), int(query.get("limit", len(found))))
        more = f"299 pacs.invalid: There are {len(found) - size} additional results that can be requested"
        headers = {"Warning": more} if self.warns and size < len(found) else {}
        results = [self._result(row, depth) for row in found[:size]]
        self.sent += len(results)
        if not results:
            return response(b"", 204)
        return (
            as_xml(results, **headers)
            if self.xml
            else response(json.dumps(results).encode(), 200, JSON, **headers)
        )

    def _result(self, row, depth):
        study, series, uid, modality = row
        of_study = [each for each in self.rows if each[0] == study]
        # As Orthanc does when asked, a study gives an attribute of one of its series.
        found = {"StudyInstanceUID": study, "PatientID": "P1", "SeriesDescription": f"{modality} scan"}
        if depth == 0:
            found["ModalitiesInStudy"] = sorted({each[3] for each in of_study})
            found["NumberOfStudyRelatedSeries"] = len({each[1] for each in of_study})
            found["NumberOfStudyRelatedInstances"] = len(of_study)
            found["RetrieveURL"] = f"http://pacs.invalid/dicom-web/studies/{study}"
        else:
            found |= {"SeriesInstanceUID": series, "Modality": modality}
            found["NumberOfSeriesRelatedInstances"] = sum(each[1] == series for each in of_study)
        return result(**found, **({"SOPInstanceUID": uid} if depth == 2 else {}))


class CarelessArchive:
    """An Origin's answer that ignores `orderby` and keys in sequences, and returns no sequence or time zone.

    `instances` are data sets in DICOM JSON. It decodes a query with `decode`. The metadata of the instances
    in `broken` gets a 500, and a search that has a parameter in `refused` gets a 400.
    """

    def __init__(self, instances, *, decode=unquote, broken=(), refused=(), withheld=("00080201",)):
        self.instances, self.decode, self.broken = instances, decode, broken
        self.refused, self.withheld = refused, withheld
        self.read = []  # the instances whose metadata was asked for

    def __call__(self, request):
        address = urlsplit(request.target)
        *scope, level = address.path.split("/")[2:]
        query = dict(map(self.decode, pair.split("=")) for pair in address.query.split("&") if pair)
        found = [each for each in self.instances if self._uids(each)[: len(scope) // 2] == scope[1::2]]
        if level == "metadata":
            self.read.append(scope[-1])
            status = 500 if scope[-1] in self.broken else 200 if found else 404
            return response(json.dumps(found).encode(), status, JSON)
        if query.keys() & set(self.refused) or not query["limit"].isdigit():
            return response(b"", 400)
        for name, wanted in query.items():
            tag = name if name[0] == "0" else f"{tag_for_keyword(name) or 0:08X}"
            if wanted and "." not in name and int(tag, 16) and tag not in self.withheld:
                found = [each for each in found if self._matches(each.get(tag, {}), wanted)]
        depth = ("studies", "series", "instances").index(level)
        found = list({self._uids(each)[depth]: each for each in reversed(found)}.values())[::-1]
        found = found[int(query.get("offset", 0)) :][: int(query["limit"])]
        shown = [
            {t: a for t, a in each.items() if a["vr"] != "SQ" and t not in self.withheld} for each in found
        ]
        return response(json.dumps(shown).encode(), 200, JSON)

    def _uids(self, dataset):
        return [dataset[tag]["Value"][0] for tag in ("0020000D", "0020000E", "00080018")]

    def _matches(self, attribute, wanted):
        [own] = attribute.get("Value", [""])
        if attribute.get("vr") in ("DA", "TM") and "-" in wanted:
            first, last = wanted.split("-")
            return first <= own <= f"{last}~"
        return any(fnmatchcase(str(own), each) for each in wanted.split(","))
