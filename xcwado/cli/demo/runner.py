"""The demo from start to end."""

import contextlib
import signal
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
from xcwado.cli.running import STOP_SIGNALS, run_reactor
from xcwado.net.runtime import Runtime
from xcwado.net.server import bind, bound_address
from xcwado.net.tls import TlsContext

_TRAIL_SECONDS = 15
_POLL_SECONDS = 0.1


def run_demo(folder: Path | None, once: bool) -> None:
    """Raises CommandError if anything differs."""
    for number in STOP_SIGNALS:  # so that each of them unwinds the stack below
        signal.signal(number, signal.default_int_handler)
    began, studies = time.time(), find_studies()
    with contextlib.ExitStack() as stack:
        workspace = stack.enter_context(open_workspace(folder))
        sock = stack.enter_context(bind(ANY_LOOPBACK_PORT, "the audit receiver"))
        stage = deploy(workspace, studies, bound_address(sock))
        audit_file = workspace.claim("logs/audit.log")
        children = [
            stack.enter_context(
                servers.launch_gateway(c, stage.configurations[c], workspace.claim(f"logs/{c.stem}.log"))
            )
            for c in CHAIN
        ]
        tour = _DemoRun(
            workspace, stage, studies, children, DemoReport(), began, once, kept=folder is not None
        )
        run_reactor(partial(tour.run, sock, TlsContext(stage.repository), audit_file))


@dataclass(frozen=True)
class _DemoRun:
    workspace: Workspace
    stage: Deployment
    studies: Sequence[DemoStudy]
    children: Sequence[servers.GatewayProcess]
    report: DemoReport
    began: float
    once: bool
    kept: bool

    async def run(
        self, sock: socket.socket, repository: TlsContext, audit_file: Path, runtime: Runtime
    ) -> None:
        receiver = AuditReceiver(runtime, sock, repository, audit_file)
        try:
            await servers.until_listening(runtime, self.children)
            await runtime.in_thread(partial(self.report.communities, self.stage))
            retrievals = [await retrieve_study(runtime, self.stage, study) for study in self.studies]
            trail = await _await_trail(runtime, receiver, retrievals, self.began)
            await self._judge(runtime, retrievals, trail)
            if not self.once:
                await self._stay(runtime, receiver)
        finally:
            await servers.stop_gateways(runtime, self.children)
            receiver.close()
            last = await receiver.take()
        if not self.once:
            await runtime.in_thread(partial(self.report.records, last))

    async def _judge(
        self, runtime: Runtime, retrievals: list[StudyRetrieval], trail: list[RecordSummary]
    ) -> None:
        verdicts = [
            StudyChecks(
                retrieval,
                await runtime.in_thread(partial(checks.check_images, retrieval, self.stage.retrieved)),
                checks.check_withholding(retrieval),
                checks.check_trail(retrieval.study, trail),
            )
            for retrieval in retrievals
        ]
        await runtime.in_thread(partial(self.report.retrievals, verdicts))
        for verdict in verdicts:
            if verdict.retrieval.direct is not None:
                await runtime.in_thread(partial(self.report.withheld, verdict))
        await runtime.in_thread(partial(self.report.trail, trail))
        await runtime.in_thread(
            partial(self.report.conclusion, verdicts, self.workspace.root if self.kept else None)
        )
        if wrong := sum(bool(verdict.problems) for verdict in verdicts):
            raise CommandError(f"the demo failed: {wrong} of {len(verdicts)} studies did not pass the checks")

    async def _stay(self, runtime: Runtime, receiver: AuditReceiver) -> None:
        farthest = max(self.studies, key=lambda study: (len(study.route), len(study.published)))
        with contextlib.suppress(CancelledError):
            await runtime.in_thread(partial(self.report.invitation, self.stage, farthest))
            while True:
                await runtime.sleep(_POLL_SECONDS)
                if records := await receiver.take():
                    await runtime.in_thread(partial(self.report.records, records))
                await servers.check_running(runtime, self.children)


async def _await_trail(
    runtime: Runtime, receiver: AuditReceiver, retrievals: list[StudyRetrieval], began: float
) -> list[RecordSummary]:
    """The records so far, once every hop of every whole transfer has sent its own."""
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
    place = {retrieval.study.uid: number for number, retrieval in enumerate(retrievals, 1)}
    distance = {community.oid: number for number, community in enumerate(CHAIN)}
    return sorted(
        trail,
        key=lambda r: (
            place.get(r.study, 0),
            r.result != "ok",
            r.request_id,
            -distance.get(r.recording_community, 0),
        ),
    )
