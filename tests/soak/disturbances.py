"""What is done to the processes while the load runs. Each waits to see its effect, and then its end."""

import contextlib
import math
import os
import resource
import signal
import time
from functools import partial

from tests.soak.ledger import Window
from tests.soak.observe import metric, worker_pids
from tests.soak.rig import VICTIM
from tests.soak.routes import FOLD_SECONDS, GATEWAYS, WITH_WORKERS
from tests.soak.server import PATIENCE_SECONDS
from xcwado.audit import journal

_REFUSALS = 5
_LAST_FREE_BYTES = 300  # less than a record, so that one is written in part


class Disturbances:
    def __init__(self, rig, ledger, load):
        self._rig, self._ledger, self._load = rig, ledger, load
        self.deck = [
            partial(self.restart_rsyslog, kill=False),
            partial(self.restart_rsyslog, kill=True),
            self.reload,
            *(partial(self.fill_disk, c) for c in GATEWAYS),
            *(partial(act, c) for act in (self.fill_spool, self.kill_worker) for c in WITH_WORKERS),
        ]

    @contextlib.contextmanager
    def _window(self, kind, community=""):
        windows = self._ledger.windows
        windows.append(Window(kind, community, time.time(), math.inf))
        yield
        windows[-1] = windows[-1]._replace(ended=time.time())

    def _await_repository(self, up):
        for gateway in self._rig.gateways.values():
            # With no record to send, a gateway does not notice.
            self._load.go_on_until(lambda g=gateway: metric(g, "audit_repository_up") == up)

    def _await_refusals(self, community, cause):
        """Until clients whose way leads through this gateway have been told 503."""
        seen = self._ledger.seen
        start = len(seen)

        def refusals():
            return sum(
                s.status == 503 and community in s.plan.route.gateways and not s.plan.fault
                for s in seen[start:]
            )

        self._load.go_on_until(lambda: refusals() >= _REFUSALS)
        self._ledger.events[f"{GATEWAYS[community]}: {cause}"] += 1

    def restart_rsyslog(self, kill):
        rig = self._rig
        self._await_repository(up=True)
        with self._window("repository"):
            rig.rsyslog.kill() if kill else rig.rsyslog.stop()
            self._await_repository(up=False)
            rig.rsyslog.start()
        self._ledger.events[f"rsyslog: {'killed' if kill else 'stopped'}"] += 1

    def reload(self):
        """At each gateway: a bad file; a route added or removed, and folding on or off; then a CA."""
        rig = self._rig
        for community, gateway in rig.gateways.items():
            config = gateway.config
            config["misspelt"] = "key"
            rig.reload(gateway, "reload refused")
            del config["misspelt"]
            if not config["communities"].pop("2.999.4", None):
                config["communities"]["2.999.4"] = {"url": f"{rig.source.url}-spare"}
            if community in WITH_WORKERS:
                config["limits"]["fold_seconds"] = FOLD_SECONDS - config["limits"]["fold_seconds"]
            self._load.go_on()
            rig.reload(gateway)
            own = str(rig.site.ca_file)
            config["tls"]["trust"] = [own, rig.spare_ca] if config["tls"]["trust"] == own else own
            self._load.go_on()
            with self._window("trust", community):
                rig.reload(gateway)
            self._ledger.events.update({"reload: refused": 1, "reload: applied": 2})

    def drop_staged(self):
        """A changed limit makes a gateway let go of the instances that it would keep staged for 30 s."""
        for gateway in self._rig.gateways.values():
            limits = gateway.config["limits"]
            limits["redirects"] = limits.get("redirects", 0) + 1
            self._rig.reload(gateway)
            self._ledger.events["reload: applied"] += 1

    def fill_spool(self, community):
        """With rsyslog away and the smallest spool allowed, until clients have been refused for that."""
        rig = self._rig
        gateway = rig.gateways[community]
        with self._window("spool", community):
            rig.rsyslog.stop()
            gateway.config["limits"]["spool_bytes"] = "256KiB"
            rig.reload(gateway)
            self._await_refusals(community, "spool full")
            rig.rsyslog.start()
            rig.await_ready(gateway)  # by delivery alone, under the same limit
            del gateway.config["limits"]["spool_bytes"]
            rig.reload(gateway)
        self._ledger.events["reload: applied"] += 2

    def fill_disk(self, community):
        """The kernel lets the serving processes write one more part of a record, and then nothing at all."""
        rig = self._rig
        gateway, pids = rig.gateways[community], rig.serving(community)
        before = resource.prlimit(pids[0], resource.RLIMIT_FSIZE)
        partitions = list(worker_pids(gateway.log)) or ["main"]
        with self._window("disk", community):
            for pid, partition in zip(pids, partitions, strict=True):
                size = self._open_segment(community, partition).stat().st_size + _LAST_FREE_BYTES
                resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, before[1]))
            time.sleep(0.2)
            for pid in pids:
                resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, before[1]))
            self._await_refusals(community, "disk full")
            for pid in pids:
                resource.prlimit(pid, resource.RLIMIT_FSIZE, before)
            time.sleep(1)  # workers report once a second, so until then `ready` may be out of date
            rig.await_ready(gateway)

    def _open_segment(self, community, partition):
        return max((self._rig.site.folder / f"spool-{community}" / partition).glob("*.log"))

    def kill_worker(self, community):
        rig = self._rig
        gateway = rig.gateways[community]
        pid = worker_pids(gateway.log)[VICTIM]

        def frozen_in_a_transfer():
            os.kill(pid, signal.SIGSTOP)
            with contextlib.suppress(FileNotFoundError):
                if journal.finalize_drafts([self._open_segment(community, VICTIM).read_bytes()]):
                    return True
            os.kill(pid, signal.SIGCONT)
            time.sleep(0.05)
            return False

        self._load.go_on_until(frozen_in_a_transfer)
        with self._window("kill", community):
            os.kill(pid, signal.SIGKILL)
            gateway.wait_until(lambda: worker_pids(gateway.log)[VICTIM] != pid, PATIENCE_SECONDS)
        rig.await_ready(gateway)
        self._ledger.events[f"{GATEWAYS[community]}: worker killed"] += 1
