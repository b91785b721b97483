"""The processes of a campaign: client -> initiating gateway -> responding gateway -> source, and rsyslog."""

import signal
import time

from tests.soak.ledger import FAR, NEAR, ROLES
from tests.soak.observe import Usage, admin, metric, worker_pids
from tests.soak.source import Source
from tests.support.peers import Rsyslog
from tests.support.processes import free_port, wait_for
from xcwado import pki

SPARED, VICTIM = "worker-1", "worker-2"
PATIENCE_SECONDS = 120


class Rig:
    def __init__(self, site):
        self.site = site
        self.source = site.run(Source(site))
        self.rsyslog = site.run(Rsyslog(site))
        self.spare_ca = str(pki.issue("Spare CA", authority=True).save(site.folder, "spare-ca")[0])
        far = self._gateway(FAR, 4, sources={"archive": {"url": self.source.url}})
        near = self._gateway(NEAR, 30, communities={FAR: {"url": far.base()}})
        self.gateways = {NEAR: near, FAR: far}
        self.url = near.url("initiating", FAR, "archive")
        for gateway in self.gateways.values():
            self.await_ready(gateway)

    def _gateway(self, community, silence_seconds, **routes):
        return self.site.gateway(
            community,
            **{name: {"listen": f"127.0.0.1:{free_port()}"} for name in (ROLES[community], "admin")},
            **routes,
            workers=2,
            audit={"repositories": self.rsyslog.url},
            log={"file": f"requests-{community}.log"},
            limits={"silence_seconds": silence_seconds, "idle_seconds": 6, "reconnect_seconds": 0.5},
        )

    def await_ready(self, gateway):
        gateway.wait_until(
            lambda: metric(gateway, "workers") == 2 and admin(gateway.ports["admin"], "/readyz")[0] == 200,
            PATIENCE_SECONDS,
        )

    def reload(self, gateway, answer="reloaded: "):
        before = gateway.log.count(answer)
        gateway.write_config()
        gateway.signal(signal.SIGHUP)
        gateway.wait_until(lambda: gateway.log.count(answer) > before, PATIENCE_SECONDS)

    def survivors(self):
        """The processes that are never killed, by name."""
        pids = {}
        for community, gateway in self.gateways.items():
            pids[f"{ROLES[community]} main"] = gateway.pid
            pids[f"{ROLES[community]} worker"] = worker_pids(gateway.log)[SPARED]
        return pids

    def at_rest(self, pids, quiet_seconds=0):
        """The usage of each process, once nothing is in progress or undelivered."""

        def busy():
            gauges = ("connections", "transfers_active", "audit_backlog_bytes")
            return {(c, g): n for c in ROLES for g in gauges if (n := metric(self.gateways[c], g))}

        time.sleep(quiet_seconds)
        wait_for(lambda: not busy(), PATIENCE_SECONDS, busy)
        time.sleep(0.5)  # for the admin connection that told us so to close
        return {name: Usage.of(pid) for name, pid in pids.items()}
