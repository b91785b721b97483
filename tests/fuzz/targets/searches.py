"""QIDO-RS: queries, matching, and a source's results."""

import json
from xml.etree import ElementTree

from tests.fuzz.target import LIMITS, strict_json, target, with_last
from tests.fuzz.targets.bodies import AS_JSON, AS_XML, DATA_SET, JSON, XML
from tests.support.dicom import part
from xcwado.dicom.matching import matcher
from xcwado.dicomweb.media import MediaType
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.search.forwarding import ArchiveQuery, folder_query
from xcwado.dicomweb.search.native import to_xml
from xcwado.dicomweb.search.order import sort_key
from xcwado.dicomweb.search.query import ResultSelector, normalise_query, parse_search
from xcwado.dicomweb.search.results import ResultReader, ResultWriter
from xcwado.dicomweb.uri import parse_resource
from xcwado.refusal import Refusal

_RESOURCE = parse_resource("/instances")
_QUERIES = (
    b"PatientName=m%C3%BC*^Z?*&00100020=P1&limit=10&offset=0&includefield=all,StudyID&fuzzymatching=true",
    b"studydate=20240101-20241231&StudyTime=10-1130&Modality=CT,MR&SeriesNumber=7.0&StudyInstanceUID=1.2\\1.3",
    b"IssuerOfPatientIDQualifiersSequence.UniversalEntityID=2*9&ObservationDateTime=2024%2B0100-2025",
    b"PatientID=A+1&StudyID=a+b&00080201=+0100&StudyDate=20240101&orderby=-StudyDate,PatientAge&_t=1",
)
_PRIVATE = {
    "00090010": {"vr": "LO", "Value": ["Creator"]},
    "00091001": {"vr": "DS", "Value": [1.5, None]},
    "00091002": {"vr": "OB", "InlineBinary": "AAAA"},
}
_ORDER = parse_search(
    _RESOURCE, b"orderby=-PatientName,StudyDate,PatientAge,Rows,ObservationDateTime,00080051.00400032"
).order
_MATCHERS = [matcher([key]) for query in _QUERIES for key in parse_search(_RESOURCE, query).keys]


@target(*_QUERIES, refusals=Refusal, largest=LIMITS.url_bytes)
def search_query(data):
    search = parse_search(_RESOURCE, normalise_query(data))
    ArchiveQuery(search).depends_on_zone(DATA_SET)
    folder_query(search)
    selection = ResultSelector(search, _RESOURCE)
    return [test(DATA_SET) for test in selection.tests.values()], selection.result(DATA_SET)


def _results(media, chunks):
    reader = ResultReader(media, LIMITS.result_bytes)
    return [result for chunk, last in with_last(chunks) for result in reader.feed(chunk, last)]


def _can_be_written(_data, results):
    writer = ResultWriter([MediaType(JSON, {})])
    strict_json(b"".join([*map(writer.add, results), writer.end()]))
    for result in results:
        ElementTree.fromstring(to_xml(result))


@target(
    b"[%b,{}]" % AS_JSON,
    json.dumps([_PRIVATE]),
    refusals=MultipartError,
    streaming=True,
    verify=_can_be_written,
)
def search_results_json(chunks):
    return _results(MediaType(JSON, {}), chunks)


@target(
    *(part(xml, b"") + b"--B--" for xml in (AS_XML, to_xml(_PRIVATE))),
    refusals=MultipartError,
    streaming=True,
    verify=_can_be_written,
)
def search_results_xml(chunks):
    return _results(MediaType("multipart/related", {"type": XML, "boundary": "B"}), chunks)


@target(
    AS_JSON,
    '{"0040A032": {"vr": "DT", "Value": ["20240229103000.5-0500"]}, "00100010": {"Value": ["A^B=C"]}}',
    refusals=MultipartError,
)
def search_matching(data):
    """Fixed keys and a fixed order against any result."""
    results = _results(MediaType(JSON, {}), [data])
    return [[sort_key(_ORDER, 60, result), *(test(result) for test in _MATCHERS)] for result in results]
