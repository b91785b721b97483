"""What a manifest adds to its entry. No I/O."""

import re
from dataclasses import replace

from xcwado.backends.xds.contents import read_contents
from xcwado.consumer.finding.model import Study
from xcwado.consumer.outcome import TransferFailed
from xcwado.dicomweb.manifest import tags
from xcwado.dicomweb.manifest.reading import ManifestError, read_manifest


def studies_in(document: bytes, entry: Study, max_bytes: int) -> list[Study]:
    """One for each study that it lists, whichever the entry names. Raises TransferFailed."""
    try:
        manifest = read_manifest(document, max_bytes)
    except ManifestError as error:
        raise TransferFailed(f"the manifest cannot be used: {error}") from None
    entry = replace(_filled(entry, document, max_bytes), patient=manifest.patient)
    community, studies = entry.community or manifest.community, []
    for uid in dict.fromkeys(series.study for series in manifest.series):
        own = replace(manifest, series=tuple(each for each in manifest.series if each.study == uid))
        count = sum(len(series.instances) for series in own.series)
        studies.append(replace(entry, uid=uid, community=community, instances=count, manifest=own))
    return studies


def _filled(entry: Study, document: bytes, max_bytes: int) -> Study:
    """Only gaps, and only from a DICOM file."""
    try:
        contents = read_contents(document, max_bytes)
    except ManifestError:
        return entry
    day = contents.facts.get(tags.STUDY_DATE, "")
    return replace(
        entry,
        date=entry.date or (day if re.fullmatch("[0-9]{8}", day) else ""),
        accessions=entry.accessions or ((contents.accession.id,) if contents.accession else ()),
        description=entry.description or contents.facts.get(tags.STUDY_DESCRIPTION, ""),
    )
