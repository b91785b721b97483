"""A whole search, wherever it is made, and the requests that would fetch what it finds."""

import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

from xcwado.audit.events import AuditedPatient
from xcwado.config.errors import Invalid
from xcwado.consumer.client import AllowedServers
from xcwado.consumer.finding.log import SearchLog
from xcwado.consumer.finding.mhd import Mhd
from xcwado.consumer.finding.model import Findings, SearchCriteria
from xcwado.consumer.finding.qido import Qido
from xcwado.consumer.finding.server import SearchServer
from xcwado.consumer.finding.xds import find_in_registry
from xcwado.consumer.outcome import ConsumerError, TransferFailed
from xcwado.consumer.plan import WantedInstances
from xcwado.manifests.model import Manifest
from xcwado.net.runtime import Runtime
from xcwado.xds.client.consumer import XdsClient


@dataclass(frozen=True)
class StudySearch:
    """Its methods raise ConsumerError if the search fails as a whole."""

    criteria: SearchCriteria
    first: AllowedServers  # whoever is asked first
    mhd: AllowedServers | None = None
    qido: AllowedServers | None = None
    xds: Callable[[Runtime], XdsClient] | None = None

    async def find(self, runtime: Runtime, log: SearchLog) -> Findings:
        async with self._found(runtime, log, manifests=False) as (findings, _):
            return findings

    async def plan(
        self, runtime: Runtime, log: SearchLog, listed: Callable[[Manifest, str], list[WantedInstances]]
    ) -> tuple[Findings, list[WantedInstances]]:
        """`listed` is given each manifest and its entry's community, and may raise Invalid."""
        wanted = []
        async with self._found(runtime, log, manifests=True) as (findings, qido):
            for study in findings.studies:
                try:
                    if qido:
                        wanted += await qido.wanted(study)
                    elif study.manifest:
                        wanted += listed(study.manifest, study.community)
                except (TransferFailed, Invalid) as error:
                    findings.lack(f"study {study.uid}: {error}")
        return findings, wanted

    @contextlib.asynccontextmanager
    async def _found(
        self, runtime: Runtime, log: SearchLog, *, manifests: bool
    ) -> AsyncIterator[tuple[Findings, Qido | None]]:
        findings = Findings(self.criteria)
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(log.flush)

            def server(reach: AllowedServers) -> SearchServer:
                opened = SearchServer(
                    runtime,
                    reach,
                    log,
                    AuditedPatient(self.criteria.patient, "", self.criteria.issuer, "ISO"),
                )
                stack.push_async_callback(opened.close)
                return opened

            qido = Qido(server(self.qido), findings) if self.qido else None
            try:
                if self.mhd:
                    await Mhd(server(self.mhd), findings).find(manifests=manifests, qido=qido)
                elif qido:
                    await qido.find()
                elif self.xds:
                    client = stack.enter_context(contextlib.closing(self.xds(runtime)))
                    await find_in_registry(client, log, findings, manifests=manifests)
            except TransferFailed as error:
                raise ConsumerError(str(error)) from None
            yield findings, qido
