"""Finding studies in an XDS registry (ITI-18, ITI-43)."""

import secrets
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from msgspec import structs

from xcwado.audit.events import LookupEvent
from xcwado.consumer.finding.model import Findings, FoundStudy, studies_in
from xcwado.consumer.finding.server import NO_ASKER, SearchLog
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.waiting import run_blocking
from xcwado.manifests.contents import AccessionNumber
from xcwado.refusal import Refusal
from xcwado.xds.client.consumer import XdsClient
from xcwado.xds.soap.stored_query import DocumentEntry, StoredQuery


class _CommandLookupAuditor:
    """A LookupAuditor that writes to a command's SearchLog."""

    asker, via = NO_ASKER, ("xcwado",)

    def __init__(self, log: SearchLog) -> None:
        self.request_id = secrets.token_hex(8)
        self._log = log

    def began(self, lookup: LookupEvent) -> Callable[[int, str], None]:
        return self._log.began(structs.replace(lookup, request_id=self.request_id))


async def find_in_registry(client: XdsClient, log: SearchLog, findings: Findings, *, manifests: bool) -> None:
    """Add the patient's studies in the registry to `findings`, or raise TransferFailed.

    Reference ids and codes are matched here, not by the registry, since many entries have none.
    """
    criteria, auditor = findings.criteria, _CommandLookupAuditor(log)
    try:
        found = await client.find(StoredQuery(criteria.patient, time_from=criteria.since), auditor)
    except Refusal as refusal:
        raise TransferFailed(str(refusal)) from None
    for warning in found.warnings:
        findings.add_problem(warning)
    for entry in found.entries:
        studies = list(filter(criteria.may_admit, _studies(entry)))
        if studies and (manifests or not criteria.is_settled(studies[0])):
            try:
                data = await client.manifest(entry, auditor)
                read = partial(studies_in, data, studies[0], client.limits.manifest_bytes)
                studies = await run_blocking(client.runtime, read)
            except (Refusal, TransferFailed) as error:
                findings.add_problem(f"document {entry.unique_id}: {error}")
                continue
        findings.add(studies)


def _studies(entry: DocumentEntry) -> list[FoundStudy]:
    day = entry.start_time[:8]
    study = FoundStudy(
        uid="",
        date=day if len(day) == 8 and day.isascii() and day.isdigit() else "",
        modalities=tuple(entry.modalities),
        accessions=tuple(AccessionNumber(each.id, each.issuer, each.namespace) for each in entry.accessions),
        description=entry.title,
        community=entry.home,
        document=entry.unique_id,
    )
    return [replace(study, uid=uid) for uid in entry.studies] or [study]
