"""A whole search, wherever it is made, and the requests that would fetch what it finds."""

import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

from xcwado.audit.events import AuditedPatient
from xcwado.config.errors import Invalid
from xcwado.consumer.client import AllowedServers
from xcwado.consumer.finding.mhd import MhdSearch
from xcwado.consumer.finding.model import Findings, SearchCriteria
from xcwado.consumer.finding.qido import QidoSearch
from xcwado.consumer.finding.server import SearchLog, SearchServer
from xcwado.consumer.finding.xds import find_in_registry
from xcwado.consumer.outcome import ConsumerError, TransferFailed
from xcwado.consumer.plan import WantedInstances
from xcwado.manifests.model import Manifest
from xcwado.net.runtime import Runtime
from xcwado.xds.client.consumer import XdsClient


@dataclass(frozen=True)
class StudySearch:
    """A search for a patient's studies: by MHD (perhaps in front of QIDO-RS), by QIDO-RS, or else by XDS.

    Its methods raise ConsumerError if the search fails as a whole. Lesser failures are in the Findings.
    """

    criteria: SearchCriteria
    first: AllowedServers  # the server that is asked first
    mhd: AllowedServers | None = None
    qido: AllowedServers | None = None
    xds: Callable[[Runtime], XdsClient] | None = None

    async def find(self, runtime: Runtime, log: SearchLog) -> Findings:
        """List the studies, fetching as few manifests as possible."""
        async with self._found(runtime, log, manifests=False) as (findings, _):
            return findings

    async def plan(
        self, runtime: Runtime, log: SearchLog, listed: Callable[[Manifest, str], list[WantedInstances]]
    ) -> tuple[Findings, list[WantedInstances]]:
        """List the studies, with the requests that would fetch them.

        `listed` turns a manifest and its entry's community into requests, and may raise Invalid.
        """
        if not self.criteria.patient:
            raise ConsumerError(
                "images are fetched only by a patient's id, since a name may be another's too"
            )
        wanted = []
        async with self._found(runtime, log, manifests=True) as (findings, qido):
            for study in findings.studies:
                try:
                    if qido:
                        wanted += await qido.wanted(study)
                    elif study.manifest:
                        wanted += listed(study.manifest, study.community)
                except (TransferFailed, Invalid) as error:
                    findings.add_problem(f"study {study.uid}: {error}")
        return findings, wanted

    @contextlib.asynccontextmanager
    async def _found(
        self, runtime: Runtime, log: SearchLog, *, manifests: bool
    ) -> AsyncIterator[tuple[Findings, QidoSearch | None]]:
        criteria, findings = self.criteria, Findings(self.criteria)
        patient = AuditedPatient(criteria.patient, "", criteria.issuer, "ISO") if criteria.patient else None
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(log.flush)

            def server(servers: AllowedServers) -> SearchServer:
                opened = SearchServer(runtime, servers, log, patient)
                stack.push_async_callback(opened.close)
                return opened

            qido = QidoSearch(server(self.qido), findings) if self.qido else None
            try:
                if self.mhd:
                    await MhdSearch(server(self.mhd), findings).find(manifests=manifests, qido=qido)
                elif qido:
                    await qido.find()
                elif self.xds:
                    client = stack.enter_context(contextlib.closing(self.xds(runtime)))
                    await find_in_registry(client, log, findings, manifests=manifests)
            except TransferFailed as error:
                raise ConsumerError(str(error)) from None
            yield findings, qido
