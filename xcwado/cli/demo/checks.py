"""Whether the images, and the audit trail, are what they should be. Each check returns what is wrong."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from xcwado.audit.summary import TRANSFERRED, Summary
from xcwado.cli.demo.plan import HOME, VIEWER
from xcwado.cli.demo.viewer import Retrieval


def check_images(retrieval: Retrieval) -> list[str]:
    """Compares the files on disk with pydicom's own, not with the copies that were served. Blocking."""
    if retrieval.failure:
        return [retrieval.failure]
    wanted, got = _digests(retrieval.study.files), _digests(retrieval.files)
    problems = []
    if missing := (wanted - got).total():
        problems.append(f"{missing} of the {wanted.total()} originals did not arrive byte for byte")
    if strange := (got - wanted).total():
        problems.append(f"{strange} of the {got.total()} files that arrived match no original")
    return problems


def _digests(paths: Iterable[Path]) -> Counter[bytes]:
    digests: Counter[bytes] = Counter()
    for path in paths:
        with path.open("rb") as file:
            digests[hashlib.file_digest(file, "sha256").digest()] += 1
    return digests


def hops(retrieval: Retrieval, trail: Sequence[Summary]) -> dict[str, Summary]:
    """What each community recorded of sending this study, by its OID."""
    return {
        record.recording_community: record
        for record in trail
        if (record.request_id, record.event_code) == (retrieval.request_id, TRANSFERRED)
    }


def check_trail(retrieval: Retrieval, trail: Sequence[Summary]) -> list[str]:
    study, recorded = retrieval.study, hops(retrieval, trail)
    callers = (VIEWER, *(community.host for community in study.route))
    problems = []
    for community, caller in zip(study.route, callers, strict=False):
        record = recorded.get(community.oid)
        if record is None:
            problems.append(f"{community.name} sent no audit record")
            continue
        for fact, found, wanted in (
            ("patient", record.patient_id, study.patient_id),
            ("patient's name", record.patient_name or record.patient_id, study.patient_name),
            ("study", record.study, study.uid),
            ("count", record.count, len(study.files)),
            ("requester", record.who_name, caller),
            ("requesting community", record.from_community, HOME.oid),
            ("holding community", record.holding_community, study.community.oid),
            ("outcome", record.result, "ok"),
        ):
            if found != wanted:
                problems.append(f"{community.name} recorded the {fact} as {found!r}, not {wanted!r}")
    return problems
