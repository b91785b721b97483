"""The headers that the XDS-I endpoint reads from a source to answer a search."""

import json

from tests.fuzz.instances import EVERY_VR, HEADERS
from tests.fuzz.target import LIMITS, strict_json, target, with_last
from tests.fuzz.targets.bodies import AS_JSON, JSON
from tests.support.dicom import MULTIPART, multipart
from xcwado.backends.base import own_head
from xcwado.dicomweb.multipart import MultipartError
from xcwado.xds.wia.header_parsers import InstanceParser, MetadataParser


def _can_be_stored(_data, headers):
    strict_json(json.dumps(headers).encode())


@target(b"[%b]" % AS_JSON, refusals=MultipartError, streaming=True, verify=_can_be_stored)
def header_from_metadata(chunks):
    parser = MetadataParser(own_head(200, JSON), LIMITS)
    return [header for chunk, last in with_last(chunks) for header in parser.feed(chunk, last)]


@target(*HEADERS, EVERY_VR, refusals=MultipartError, verify=_can_be_stored)
def header_from_instance(data):
    return InstanceParser(own_head(200, MULTIPART), LIMITS).feed(multipart(data), last=True)
