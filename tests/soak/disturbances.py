"""What is done to the processes while the load runs. Each waits to see its effect, and then its end."""

import contextlib
import os
import signal
import time
from functools import partial

from tests.soak.ledger import FAR, NEAR, ROLES, Window
from tests.soak.observe import metric, worker_pids
from tests.soak.rig import PATIENCE_SECONDS, VICTIM
from tests.support.processes import wait_for
from xcwado.audit import journal

_REFUSALS = 10
_FULL = "the spool is full"


class Disturbances:
    def __init__(self, rig, ledger, loaded):
        """`loaded` tells whether retrievals are still to be started."""
        self._rig, self._ledger, self._loaded = rig, ledger, loaded
        self.deck = [
            partial(self.restart_rsyslog, kill=False),
            partial(self.restart_rsyslog, kill=True),
            self.reload,
            *(partial(action, c) for action in (self.fill_spool, self.kill_worker) for c in (NEAR, FAR)),
        ]

    @contextlib.contextmanager
    def _window(self, kind):
        began = time.monotonic()
        yield
        self._ledger.windows.append(Window(kind, began, time.monotonic()))

    def _await_repository(self, up):
        for gateway in self._rig.gateways.values():
            wait_for(lambda g=gateway: metric(g, "audit_repository_up") == up, PATIENCE_SECONDS)

    def restart_rsyslog(self, kill):
        rsyslog = self._rig.rsyslog
        self._await_repository(up=True)
        rsyslog.kill() if kill else rsyslog.stop()
        self._await_repository(up=False)
        rsyslog.start()
        self._ledger.events[f"rsyslog: {'killed' if kill else 'stopped'}"] += 1

    def reload(self):
        """At each gateway: a bad file, then a route added or removed, then a CA added or removed."""
        rig, events = self._rig, self._ledger.events
        for gateway in rig.gateways.values():
            config = gateway.config
            config["misspelt"] = "key"
            rig.reload(gateway, "reload refused")
            del config["misspelt"]
            sources = config.setdefault("sources", {})
            if not sources.pop("spare", None):
                sources["spare"] = {"url": f"{rig.source.url}-spare"}
            rig.reload(gateway)
            own = str(rig.site.ca_file)
            config["tls"]["trust"] = [own, rig.spare_ca] if config["tls"]["trust"] == own else own
            with self._window("trust"):
                rig.reload(gateway)
            events.update({"reload: refused": 1, "reload: applied": 2})

    def fill_spool(self, community):
        """With rsyslog away and the smallest spool allowed, until clients have been refused for that."""
        rig, seen = self._rig, self._ledger.seen
        gateway, start = rig.gateways[community], len(seen)
        requests = rig.site.folder / f"requests-{community}.log"
        offset = requests.stat().st_size

        def refusals():
            """Those that a client got, and for which this gateway's log blames its own spool."""
            with requests.open() as log:
                log.seek(offset)
                blamed = {line.split()[2].removeprefix("id=") for line in log if _FULL in line}
            return sum(s.status == 503 and s.id in blamed for s in seen[start:])

        with self._window("spool"):
            rig.rsyslog.stop()
            gateway.config["limits"]["spool_bytes"] = "256KiB"
            rig.reload(gateway)
            wait_for(lambda: refusals() >= _REFUSALS or not self._loaded(), PATIENCE_SECONDS)
            rig.rsyslog.start()
            rig.await_ready(gateway)  # by delivery alone, under the same limit
            del gateway.config["limits"]["spool_bytes"]
            rig.reload(gateway)
        self._ledger.events[f"{ROLES[community]}: spool refusals"] += refusals()

    def kill_worker(self, community):
        rig = self._rig
        gateway = rig.gateways[community]
        pid, lane = worker_pids(gateway.log)[VICTIM], rig.site.folder / f"spool-{community}" / VICTIM

        def frozen_in_a_transfer():
            os.kill(pid, signal.SIGSTOP)
            with contextlib.suppress(FileNotFoundError):
                if not self._loaded() or journal.finalize_drafts([max(lane.glob("*.log")).read_bytes()]):
                    return True
            os.kill(pid, signal.SIGCONT)
            time.sleep(0.05)
            return False

        wait_for(frozen_in_a_transfer, PATIENCE_SECONDS)
        with self._window("kill"):
            os.kill(pid, signal.SIGKILL)
            gateway.wait_until(lambda: worker_pids(gateway.log)[VICTIM] != pid, PATIENCE_SECONDS)
        rig.await_ready(gateway)
        self._ledger.events[f"{ROLES[community]}: killed"] += 1
