"""A node of several real processes, with a source and rsyslog, and ways to address one worker."""

import contextlib
import itertools
import os
import signal

from twisted.trial.unittest import SynchronousTestCase

from tests.soak.client import Client
from tests.soak.observe import entries, metric, worker_pids
from tests.soak.plan import Plan
from tests.soak.source import Source
from tests.soak.studies import study
from tests.support.peers import Rsyslog
from tests.support.processes import LISTENERS, Gateway, Site, alive, free_port, wait_for

COMMUNITY = "2.999.1"
ROLES = ("initiating", "responding")
HELD_AT = 2000  # past the first instance's header


class WorkersCase(SynchronousTestCase):
    def setUp(self):
        self.site = Site()
        self.addCleanup(self.site.close)
        self.source = self.site.run(Source(self.site))
        self.rsyslog = self.site.run(Rsyslog(self.site))
        self.context = self.site.ssl_context()
        self.numbers = itertools.count(1)

    def configure(self, workers=2, limits=(), **sections):
        config = self.site.config(
            COMMUNITY,
            workers=workers,
            sources={"archive": {"url": self.source.url}},
            audit={"repositories": self.rsyslog.url},
            limits={"reconnect_seconds": 0.25, "shutdown_seconds": 600, **dict(limits)},
            **{name: {"listen": f"127.0.0.1:{free_port()}"} for name in LISTENERS} | sections,
        )
        # In a process group of its own, as under a shell.
        self.gateway = Gateway(self.site.folder / "gateway.yaml", config, start_new_session=True)

    def start(self, **settings):
        self.configure(**settings)
        self.site.run(self.gateway)
        self.await_workers()

    def await_workers(self):
        gateway = self.gateway
        gateway.wait_until(lambda: metric(gateway, "workers") == gateway.config["workers"], 60)

    @property
    def workers(self):
        return worker_pids(self.gateway.log)

    @contextlib.contextmanager
    def only(self, partition):
        """Freeze the other workers, so that this one must take a new connection."""
        others = [pid for name, pid in self.workers.items() if name != partition]
        for pid in others:
            os.kill(pid, signal.SIGSTOP)
        try:
            yield
        finally:
            for pid in others:
                os.kill(pid, signal.SIGCONT)

    def client(self, role="responding", context=None):
        client = Client(self.gateway.url(role, COMMUNITY, "archive"), context or self.context)
        self.addCleanup(client.close)
        return client

    def plan(self, number=1, **how):
        plan = Plan(f"request-{next(self.numbers)}", number, **how)
        self.source.plans[plan.id] = plan
        return plan

    def retrieve(self, partition, role="responding", context=None):
        with self.only(partition):
            return self.client(role, context).retrieve(self.plan())

    def hold(self, partition, number=1):
        """A transfer that has disclosed its patient, and goes on when the source is released."""
        with self.only(partition):
            transfer = self.client().begin(self.plan(number, fault="hold", at=HELD_AT))
        self.assertEqual(transfer.status, 200)
        return transfer.read(HELD_AT // 2)

    def kill(self, partition):
        """Returns when its replacement serves."""
        pid = self.workers[partition]
        os.kill(pid, signal.SIGKILL)
        self.gateway.wait_until(lambda: self.workers[partition] != pid)
        self.await_workers()

    def reload(self, answer="reloaded: "):
        before = self.gateway.log.count(answer)
        self.gateway.write_config()
        self.gateway.signal(signal.SIGHUP)
        self.gateway.wait_until(lambda: self.gateway.log.count(answer) > before)

    def record(self, seen):
        return wait_for(lambda: [e for e in entries(self.rsyslog) if e.id == seen.id], 60)[0]

    def assertCutAndRecorded(self, seen):
        patients = study(seen.study).patients
        self.assertEqual((seen.framed, seen.closed, seen.patients), (False, False, patients))
        record = self.record(seen)
        self.assertEqual((record.patient, record.instances), (patients[0], 1))
        self.assertGreater(record.outcome, 0)
        return record

    def assertEndsCleanly(self, workers, status=0):
        self.assertEqual(self.gateway.wait(), status)
        self.assertEqual([pid for pid in workers.values() if alive(pid)], [])
        self.assertNotRegex(self.gateway.log, "Traceback|#error|#critical")
        self.assertEqual([m.type for m in self.rsyslog.messages(event="110100")], ["110120", "110121"])
