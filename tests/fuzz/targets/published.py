"""What a source says of its instances, before it is asked for their pictures or bulk data."""

import json

from tests.backends.test_published_parts import held
from tests.fuzz.target import LIMITS, target
from tests.support.dicom import AS_IMAGE, instance
from xcwado.backends.survey.facts import HeaderFactsReader, metadata_facts
from xcwado.dicomweb.multipart import MultipartError


@target(json.dumps(held("1.1", frames=2, t00431028={"BulkDataURI": "a/b"})), refusals=MultipartError)
def instance_facts_json(data):
    return metadata_facts(data)


@target(instance(NumberOfFrames=2, BurnedInAnnotation="YES", **AS_IMAGE), streaming=True)
def instance_facts_dicom(chunks):
    reader = HeaderFactsReader(LIMITS)
    return reader.facts(next(filter(None, map(reader.feed, chunks)), None) or reader.finish())
