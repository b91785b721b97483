"""Structured reports with known content."""

from io import BytesIO

import pydicom
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ComprehensiveSRStorage, ExplicitVRLittleEndian

from tests.backends.folder.pictures import item
from xcwado.dicom.dataset.reader import DataSet
from xcwado.dicom.report.content import report_from
from xcwado.dicom.report.reading import memory_to_read, read_attributes
from xcwado.dicom.report.writing import write_report


def code(meaning, value="1", **more):
    return [item(CodeValue=value, CodingSchemeDesignator="99X", CodeMeaning=meaning, **more)]


def content(value_type, name="", *children, relationship="CONTAINS", **attributes):
    attributes |= {"ConceptNameCodeSequence": code(name)} if name else {}
    attributes |= {"ContentSequence": list(children)} if children else {}
    return item(RelationshipType=relationship, ValueType=value_type, **attributes)


def reference(*position):
    return item(RelationshipType="INFERRED FROM", ReferencedContentItemIdentifier=list(position))


def report(*children, uid="1.5", syntax=ExplicitVRLittleEndian, **attributes):
    """A file, in the series of the images of the tests of rendering."""
    defaults = {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": ComprehensiveSRStorage,
        "SOPInstanceUID": uid,
        "StudyInstanceUID": "1",
        "SeriesInstanceUID": "2",
        "PatientID": "P1",
        "ValueType": "CONTAINER",
        "ConceptNameCodeSequence": code("Findings"),
        "CompletionFlag": "COMPLETE",
        "VerificationFlag": "VERIFIED",
        "ContentSequence": list(children),
    }
    data = item(**{key: value for key, value in (defaults | attributes).items() if value is not None})
    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID = syntax
    pydicom.dcmwrite(file := BytesIO(), data, enforce_file_format=True)
    return file.getvalue()


def written(file, media_type="text/plain"):
    """The rendering of a file, with no gateway."""
    data = DataSet(BytesIO(file), 64)

    def pieces():
        attributes = yield from read_attributes(data, memory_to_read(data))
        yield from write_report(report_from(attributes), media_type)

    return b"".join(pieces()).decode()
