"""Metadata for scripted archives."""

import json
from itertools import pairwise

from tests.support.dicom import CT
from tests.support.wire import response

JSON = "application/dicom+json"


def dataset(patient="P1", uid="5", study="1.2.3", series="4", **more):
    """`more` has further attributes by tag, each written with a letter before it."""
    values = {"00080016": CT, "00080018": uid, "00100020": patient, "0020000D": study, "0020000E": series}
    attributes = {tag: {"vr": "LO", "Value": [value]} for tag, value in values.items() if value}
    return attributes | {tag[1:]: attribute for tag, attribute in more.items()}


def as_json(*datasets, **headers):
    return response(json.dumps(datasets).encode(), **{"content_type": JSON} | headers)


def describing(answer, patient="P1"):
    """An Origin's `answer`, with the metadata of whatever is asked for as that of one patient."""

    def answering(request):
        path = request.target.partition("?")[0].split("/")
        if path[-1] != "metadata":
            return answer(request) if callable(answer) else answer
        uids = dict(pairwise(path))
        return as_json(dataset(patient, uids.get("instances", "5"), uids["studies"], uids.get("series", "4")))

    return answering
