"""The attributes that a search knows by name (PS3.18 10.6, WIA's issuers, and more), without pydicom.

A folder's index stores just these, so adding one takes a new index format.
"""

from collections.abc import Mapping
from typing import NamedTuple

LEVELS = ("study", "series", "instance")


class Attribute(NamedTuple):
    """An attribute that a search can match on or return."""

    tag: int
    vr: str
    keyword: str
    level: str  # one of LEVELS; inside a sequence, that of the top-level sequence
    usual: bool  # returned without being asked for
    items: Mapping[int, "Attribute"]  # what a sequence's items hold


# A line is a tag, a VR, a keyword, and "*" if it is usual. Each ">" is one sequence deeper.
_CODE = """
> 00080100 SH CodeValue
> 00080102 SH CodingSchemeDesignator
> 00080103 SH CodingSchemeVersion
> 00080104 LO CodeMeaning
"""
_REFERENCE = """
> 00081150 UI ReferencedSOPClassUID
> 00081155 UI ReferencedSOPInstanceUID
"""
_UNIVERSAL = """
> 00400032 UT UniversalEntityID
> 00400033 CS UniversalEntityIDType
"""
_STUDY = f"""
00080020 DA StudyDate *
00080030 TM StudyTime *
00080050 SH AccessionNumber *
00080051 SQ IssuerOfAccessionNumberSequence
> 00400031 UT LocalNamespaceEntityID {_UNIVERSAL}
00080056 CS InstanceAvailability *
00080061 CS ModalitiesInStudy *
00080062 UI SOPClassesInStudy
00080090 PN ReferringPhysicianName *
00080201 SH TimezoneOffsetFromUTC
00081030 LO StudyDescription
00081032 SQ ProcedureCodeSequence {_CODE}
00081060 PN NameOfPhysiciansReadingStudy
00081080 LO AdmittingDiagnosesDescription
00081110 SQ ReferencedStudySequence {_REFERENCE}
00081120 SQ ReferencedPatientSequence {_REFERENCE}
00081190 UR RetrieveURL *
00100010 PN PatientName *
00100020 LO PatientID *
00100021 LO IssuerOfPatientID *
00100024 SQ IssuerOfPatientIDQualifiersSequence {_UNIVERSAL}
00100030 DA PatientBirthDate *
00100032 TM PatientBirthTime
00100040 CS PatientSex *
00101000 LO OtherPatientIDs
00101001 PN OtherPatientNames
00101002 SQ OtherPatientIDsSequence
> 00100020 LO PatientID
> 00100021 LO IssuerOfPatientID
00101010 AS PatientAge
00101020 DS PatientSize
00101030 DS PatientWeight
0020000D UI StudyInstanceUID *
00200010 SH StudyID *
00201206 IS NumberOfStudyRelatedSeries *
00201208 IS NumberOfStudyRelatedInstances *
00321034 SQ RequestingServiceCodeSequence {_CODE}
"""
_SERIES = f"""
00080021 DA SeriesDate
00080031 TM SeriesTime
00080060 CS Modality *
00080070 LO Manufacturer
00080080 LO InstitutionName
00080081 ST InstitutionAddress
00080082 SQ InstitutionCodeSequence {_CODE}
00081010 SH StationName
0008103E LO SeriesDescription *
00081040 LO InstitutionalDepartmentName
00081050 PN PerformingPhysicianName
00081111 SQ ReferencedPerformedProcedureStepSequence {_REFERENCE}
00180015 CS BodyPartExamined
00181030 LO ProtocolName
0020000E UI SeriesInstanceUID *
00200011 IS SeriesNumber *
00200060 CS Laterality
00201209 IS NumberOfSeriesRelatedInstances *
00400244 DA PerformedProcedureStepStartDate *
00400245 TM PerformedProcedureStepStartTime *
00400253 SH PerformedProcedureStepID
00400275 SQ RequestAttributesSequence *
> 00080050 SH AccessionNumber
> 00400009 SH ScheduledProcedureStepID
> 00401001 SH RequestedProcedureID
"""
_INSTANCE = f"""
00080008 CS ImageType
00080016 UI SOPClassUID *
00080018 UI SOPInstanceUID *
00080023 DA ContentDate
00080033 TM ContentTime
00081115 SQ ReferencedSeriesSequence
> 00081140 SQ ReferencedImageSequence {_REFERENCE.replace(">", ">>")}
> 0020000E UI SeriesInstanceUID
00083002 UI AvailableTransferSyntaxUID
00200013 IS InstanceNumber *
00200052 UI FrameOfReferenceUID
00280008 IS NumberOfFrames *
00280010 US Rows *
00280011 US Columns *
00280100 US BitsAllocated *
0040A032 DT ObservationDateTime
0040A043 SQ ConceptNameCodeSequence {_CODE}
0040A073 SQ VerifyingObserverSequence
> 0040A027 LO VerifyingOrganization
> 0040A030 DT VerificationDateTime
> 0040A075 PN VerifyingObserverName
> 0040A088 SQ VerifyingObserverIdentificationCodeSequence {_CODE.replace(">", ">>")}
0040A370 SQ ReferencedRequestSequence
> 00080050 SH AccessionNumber
> 0020000D UI StudyInstanceUID
> 00321064 SQ RequestedProcedureCodeSequence {_CODE.replace(">", ">>")}
> 00401001 SH RequestedProcedureID
0040A491 CS CompletionFlag
0040A493 CS VerificationFlag
00420010 ST DocumentTitle
00700080 CS ContentLabel
00700081 LO ContentDescription
00700082 DA PresentationCreationDate
00700083 TM PresentationCreationTime
00700084 PN ContentCreatorName
"""


def _read() -> tuple[dict[int, Attribute], dict[str, int], dict[int, str], dict[str, str]]:
    top: dict[int, Attribute] = {}
    tags, vrs, keywords = {}, {}, {}
    for level, table in zip(LEVELS, (_STUDY, _SERIES, _INSTANCE), strict=True):
        parents = [top]
        for line in filter(None, table.splitlines()):
            text, vr, keyword, *usual = line.lstrip(">").split()
            tag, depth = int(text, 16), line.count(">")
            items: dict[int, Attribute] = {}
            parents[depth][tag] = Attribute(tag, vr, keyword, level, bool(usual), items)
            parents[depth + 1 :] = [items]
            tags[keyword.lower()], vrs[tag], keywords[keyword.lower()] = tag, vr, keyword
    return top, tags, vrs, keywords


# ATTRIBUTES has the top-level attributes by tag. The others cover nested ones too: VRS is by tag, and TAGS
# and KEYWORDS are by keyword in lower case.
ATTRIBUTES, TAGS, VRS, KEYWORDS = _read()


def attribute_at(path: tuple[int, ...]) -> Attribute | None:
    """The attribute at a path of tags, outermost sequence first, or None if the table lacks it."""
    found: Attribute | None = None
    within: Mapping[int, Attribute] = ATTRIBUTES
    for tag in path:
        if (found := within.get(tag)) is None:
            return None
        within = found.items
    return found
