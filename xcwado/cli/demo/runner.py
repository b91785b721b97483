"""The demo from start to end: deploy, start the gateways, retrieve, check, report and stop."""

import contextlib
import socket
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from twisted.internet.defer import CancelledError

from xcwado.audit.summary import RecordSummary
from xcwado.cli.common import CommandError
from xcwado.cli.demo import checks, servers
from xcwado.cli.demo.checks import StudyChecks, StudyRetrieval, retrieve_study
from xcwado.cli.demo.deployment import ANY_LOOPBACK_PORT, Deployment, Workspace, deploy, open_workspace
from xcwado.cli.demo.report import DemoReport
from xcwado.cli.demo.scenario import CHAIN, DemoStudy, find_studies
from xcwado.cli.demo.servers import AuditReceiver
from xcwado.cli.running import interrupt_on_stop_signals, run_reactor
from xcwado.net.runtime import Runtime
from xcwado.net.server import bind, bound_address
from xcwado.net.tls import TlsContext

_TRAIL_SECONDS = 15
_POLL_SECONDS = 0.1


def run_demo(folder: Path | None, once: bool) -> None:
    """Run the demo. Unless `once`, it then stays up until a signal. Raises CommandError if a check fails."""
    interrupt_on_stop_signals()
    began, studies = time.time(), find_studies()
    with contextlib.ExitStack() as stack:
        workspace = stack.enter_context(open_workspace(folder))
        sock = stack.enter_context(bind(ANY_LOOPBACK_PORT, "the audit receiver"))
        deployment = deploy(workspace, studies, bound_address(sock))
        audit_file = workspace.claim("logs/audit.log")
        gateways = [
            stack.enter_context(
                servers.launch_gateway(c, deployment.configurations[c], workspace.claim(f"logs/{c.stem}.log"))
            )
            for c in CHAIN
        ]
        demo = _DemoRun(
            workspace, deployment, studies, gateways, DemoReport(), began, once, kept=folder is not None
        )
        run_reactor(partial(demo.run, sock, TlsContext(deployment.repository), audit_file))


@dataclass(frozen=True)
class _DemoRun:
    """The part of the demo that runs under the reactor."""

    workspace: Workspace
    deployment: Deployment
    studies: Sequence[DemoStudy]
    gateways: Sequence[servers.GatewayProcess]
    report: DemoReport
    began: float
    once: bool
    kept: bool

    async def run(
        self, sock: socket.socket, repository: TlsContext, audit_file: Path, runtime: Runtime
    ) -> None:
        receiver = AuditReceiver(runtime, sock, repository, audit_file)
        try:
            await servers.until_listening(runtime, self.gateways)
            await runtime.in_thread(partial(self.report.communities, self.deployment))
            retrievals = [await retrieve_study(runtime, self.deployment, study) for study in self.studies]
            trail = await _await_trail(runtime, receiver, retrievals, self.began)
            await self._check_and_report(runtime, retrievals, trail)
            if not self.once:
                await self._follow_trail(runtime, receiver)
        finally:
            await servers.stop_gateways(runtime, self.gateways)
            receiver.close()
            last = await receiver.take()
        if not self.once:
            await runtime.in_thread(partial(self.report.records, last))

    async def _check_and_report(
        self, runtime: Runtime, retrievals: list[StudyRetrieval], trail: list[RecordSummary]
    ) -> None:
        results = [
            StudyChecks(
                retrieval,
                await runtime.in_thread(partial(checks.check_images, retrieval, self.deployment.retrieved)),
                checks.check_withholding(retrieval),
                checks.check_trail(retrieval.study, trail),
            )
            for retrieval in retrievals
        ]
        await runtime.in_thread(partial(self.report.retrievals, results))
        for checked in results:
            if checked.retrieval.direct is not None:
                await runtime.in_thread(partial(self.report.withheld, checked))
        await runtime.in_thread(partial(self.report.trail, trail))
        await runtime.in_thread(
            partial(self.report.conclusion, results, self.workspace.root if self.kept else None)
        )
        if wrong := sum(bool(checked.problems) for checked in results):
            raise CommandError(f"the demo failed: {wrong} of {len(results)} studies did not pass the checks")

    async def _follow_trail(self, runtime: Runtime, receiver: AuditReceiver) -> None:
        """Print new audit records until a signal cancels the wait."""
        farthest = max(self.studies, key=lambda study: (len(study.route), len(study.published)))
        with contextlib.suppress(CancelledError):
            await runtime.in_thread(partial(self.report.examples, self.deployment, farthest))
            while True:
                await runtime.sleep(_POLL_SECONDS)
                if records := await receiver.take():
                    await runtime.in_thread(partial(self.report.records, records))
                await servers.check_running(runtime, self.gateways)


async def _await_trail(
    runtime: Runtime, receiver: AuditReceiver, retrievals: list[StudyRetrieval], began: float
) -> list[RecordSummary]:
    """Collect audit records until every gateway has sent those expected of it, or time is up."""
    trail: list[RecordSummary] = []
    deadline = runtime.clock.seconds() + _TRAIL_SECONDS
    while True:
        await runtime.sleep(_POLL_SECONDS)
        # A spool that is used again also sends what it holds of earlier runs.
        trail += [r for r in await receiver.take() if r.when is None or r.when.timestamp() >= began]
        complete = all(
            len(checks.transfer_records(r.study, community, trail)) >= r.study.requests
            for r in retrievals
            for community in (r.study.route[:1] if r.listed.failures else r.study.route)
        )
        if complete or runtime.clock.seconds() > deadline:
            break
    # Study by study and request by request, in the direction that the images travel.
    position = {retrieval.study.uid: number for number, retrieval in enumerate(retrievals, 1)}
    distance = {community.oid: number for number, community in enumerate(CHAIN)}
    return sorted(
        trail,
        key=lambda r: (
            position.get(r.study, 0),
            r.result != "ok",
            r.request_id,
            -distance.get(r.recording_community, 0),
        ),
    )
