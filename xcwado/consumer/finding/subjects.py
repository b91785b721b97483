"""Checking that each DocumentReference of an answer is about the wanted patient."""

from functools import partial

from xcwado.consumer.finding.iti67 import FHIR_JSON, DocumentReference, FhirIdentifier, MhdError, read_patient
from xcwado.consumer.finding.model import Findings
from xcwado.consumer.finding.server import SearchServer
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.waiting import run_blocking

_MAX_PATIENTS_READ = 16


async def of_the_patient(
    server: SearchServer, findings: Findings, references: list[DocumentReference], *, filtered: bool
) -> list[DocumentReference]:
    """Return the references that are the patient's. Raises TransferFailed if any is another patient's.

    A subject that does not give the patient's identifier is read from the server. If that fails, the server's
    word that it `filtered` by patient will do, as long as all the subjects are the same. Any other
    reference is left out, as a problem.
    """
    wanted = FhirIdentifier(findings.criteria.issuer, findings.criteria.patient)
    stranger = TransferFailed(f"{server.name} answered with another patient's documents")
    unsettled = [each for each in references if wanted not in each.subject_ids]
    if any(issuer == wanted.issuer and value for each in unsettled for issuer, value in each.subject_ids):
        raise stranger
    confirmed = set()
    for url in list(dict.fromkeys(each.subject for each in unsettled if each.subject))[:_MAX_PATIENTS_READ]:
        identifiers = await _identifiers(server, url)
        if wanted in identifiers:
            confirmed.add(url)
        elif identifiers:
            raise stranger
    subjects = {each.subject.removeprefix(f"{server.base}/") or each.subject_ids for each in references}
    vouched = filtered and len(subjects - {()}) <= 1
    kept = []
    for each in references:
        if wanted in each.subject_ids or each.subject in confirmed or vouched:
            kept.append(each)
        else:
            findings.add_problem(
                f"document {each.id} is left out, since {server.name} does not show that it is this patient's"
            )
    return kept


async def _identifiers(server: SearchServer, url: str) -> tuple[FhirIdentifier, ...]:
    """Read a Patient. It has no identifiers if it cannot be had, since MHD does not require that it can."""
    try:
        base, target = server.locate(url, f"{server.base}/", "the patient")
        with server.recorded("ITI-78", "Patient", target=target, base=base) as request:
            response = await server.get(request, target, FHIR_JSON, base=base)
            read = partial(read_patient, response.body, server.limits.manifest_bytes)
            return await run_blocking(server.runtime, read)
    except MhdError:
        return ()
    except TransferFailed as error:
        if error.fatal:
            raise
        return ()
