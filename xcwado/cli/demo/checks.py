"""Retrieving the demo's studies through the public consumer API, and checking what happened.

Each `check_` function returns a list of problems, which is empty if all is well.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from xcwado.audit.summary import TRANSFERRED, RecordSummary
from xcwado.cli.common import CommandError
from xcwado.cli.demo.deployment import Deployment
from xcwado.cli.demo.scenario import HOME, VIEWER, Community, DemoStudy
from xcwado.consumer import ConsumerError, Result, retrieve
from xcwado.consumer.store import relative_path
from xcwado.net.runtime import Runtime


@dataclass(frozen=True)
class StudyRetrieval:
    """The results of retrieving one study."""

    study: DemoStudy
    listed: Result  # by the manifest
    direct: Result | None = None  # of the unpublished instance, by its UIDs


async def retrieve_study(runtime: Runtime, deployment: Deployment, study: DemoStudy) -> StudyRetrieval:
    """Retrieve a study by its manifest, and then try for its unpublished instance, if it has one."""
    ca, cert, key = deployment.viewer_files
    fetch = partial(
        retrieve,
        runtime.reactor,
        gateway=deployment.base_url,
        cert=cert,
        key=key,
        ca=ca,
        out=deployment.retrieved,
        community=study.community.oid,
    )
    try:
        listed = await fetch(manifests=[deployment.manifests[study]])
        if study.unpublished is None:
            return StudyRetrieval(study, listed)
        _, series, instance = study.unpublished.key
        direct = await fetch(
            location=study.community.location, study=study.uid, series=series, instance=instance
        )
    except ConsumerError as error:
        raise CommandError(str(error)) from None
    return StudyRetrieval(study, listed, direct)


def check_images(retrieval: StudyRetrieval, folder: Path) -> list[str]:
    """Compare the retrieved files with pydicom's originals, not with the served copies. Blocking."""
    result, samples = retrieval.listed, retrieval.study.published
    problems = list(result.failures)
    originals = {folder / relative_path(sample.key): sample.file for sample in samples}
    same = sum(
        path.read_bytes() == originals[path].read_bytes() for path in originals.keys() & result.fetched
    )
    if same < len(samples):
        problems.append(f"{len(samples) - same} of the {len(samples)} originals did not arrive byte for byte")
    if result.extra:
        problems.append(f"the manifest does not list {len(result.extra)} of the files that arrived")
    if result.other_patient:
        problems.append(f"the manifest has another patient than {len(result.other_patient)} of the files")
    return problems


def check_withholding(retrieval: StudyRetrieval) -> list[str]:
    """Check that a direct request for the unpublished instance got 404.

    If that instance came with its series instead, `check_images` reports it as an extra file.
    """
    direct = retrieval.direct
    if direct is None:
        return []
    if direct.fetched or direct.present:
        return ["the unpublished instance left its community"]
    if not any("answered 404" in failure for failure in direct.failures):
        return [f"the unpublished instance got no 404: {'; '.join(direct.failures)}"]
    return []


def transfer_records(
    study: DemoStudy, community: Community, trail: Sequence[RecordSummary]
) -> list[RecordSummary]:
    """A community's records of sending this study, one for each request."""
    wanted = study.uid, community.oid, TRANSFERRED
    return list(
        {r.request_id: r for r in trail if (r.study, r.recording_community, r.event_code) == wanted}.values()
    )


def check_trail(study: DemoStudy, trail: Sequence[RecordSummary]) -> list[str]:
    """Check that every community on the route recorded the right patient, requester and count."""
    callers = (VIEWER, *(community.host for community in study.route))
    problems = []
    for community, caller in zip(study.route, callers, strict=False):
        records = transfer_records(study, community, trail)
        if not records:
            problems.append(f"{community.name} sent no audit record")
            continue
        served = [record for record in records if record.result == "ok"]
        facts: list[tuple[str, object, object]] = [
            ("number of refusals", len(records) - len(served), int(study.unpublished is not None)),
            ("count", sum(record.count or 0 for record in records), len(study.published)),
        ]
        for record in served:
            facts.append(("patient", record.patient_id, study.patient_id))
            facts.append(("patient's name", record.patient_name or record.patient_id, study.patient_name))
        for record in records:
            facts.append(("requester", record.who_name, caller))
            facts.append(("requesting community", record.from_community, HOME.oid))
            facts.append(("holding community", record.holding_community, study.community.oid))
        problems += [
            f"{community.name} recorded the {fact} as {found!r}, not {wanted!r}"
            for fact, found, wanted in dict.fromkeys(facts)
            if found != wanted
        ]
    return problems


@dataclass(frozen=True)
class StudyChecks:
    """One study's retrieval, with the problems that each check found."""

    retrieval: StudyRetrieval
    image_problems: Sequence[str]
    withholding_problems: Sequence[str]
    trail_problems: Sequence[str]

    @property
    def problems(self) -> list[str]:
        return [*self.image_problems, *self.withholding_problems, *self.trail_problems]
