"""What a manifest adds to its entry. No I/O."""

import re
from dataclasses import replace

from xcwado.consumer.finding.model import FoundStudy
from xcwado.consumer.outcome import TransferFailed
from xcwado.dicom import tags
from xcwado.manifests.contents import read_contents
from xcwado.manifests.model import SeriesReference
from xcwado.manifests.reading import ManifestError, read_manifest


def studies_in(document: bytes, entry: FoundStudy, max_bytes: int) -> list[FoundStudy]:
    """One for each study that it lists, whichever the entry names. Raises TransferFailed."""
    try:
        manifest = read_manifest(document, max_bytes)
    except ManifestError as error:
        raise TransferFailed(f"the manifest cannot be used: {error}") from None
    entry = replace(_filled(entry, document, max_bytes), patient=manifest.patient)
    community, studies = entry.community or manifest.community, []
    by_study: dict[str, list[SeriesReference]] = {}
    for series in manifest.series:
        by_study.setdefault(series.study, []).append(series)
    for uid, listed in by_study.items():
        own = replace(manifest, series=tuple(listed))
        count = len({instance.uid for series in listed for instance in series.instances})
        studies.append(replace(entry, uid=uid, community=community, instances=count, manifest=own))
    return studies


def _filled(entry: FoundStudy, document: bytes, max_bytes: int) -> FoundStudy:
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
