"""The processes of a campaign: three gateways, rsyslog, and the test doubles around them."""

import signal
import time

from tests.soak.client import SOAP_PATH, Client
from tests.soak.observe import Usage, admin, metric, worker_pids
from tests.soak.receiver import Receiver
from tests.soak.routes import (
    ARCHIVE,
    FAR,
    FOLD_SECONDS,
    FOLDER,
    GATEWAYS,
    NEAR,
    SOAP_PEER,
    THIRD,
    WITH_WORKERS,
)
from tests.soak.server import PATIENCE_SECONDS
from tests.soak.source import Source
from tests.soak.studies import STUDIES, manifest, study
from tests.support.peers import Rsyslog
from tests.support.processes import free_port, wait_for
from tests.support.xds import Registry
from xcwado.cli.demo import pki

SPARED, VICTIM = "worker-1", "worker-2"

_EVERY_RESOURCE = ["instances", "rendered", "thumbnail", "metadata", "frames", "bulkdata", "search"]
_XDS_PATH = "/xds"
_LIMITS = {
    "silence_seconds": 8,  # also a folder's time, which loads libraries in a new worker
    "idle_seconds": 6,
    "reconnect_seconds": 0.5,
    "reply_seconds": 20,
    "reply_attempts": 1,
    "fold_seconds": FOLD_SECONDS,
}


class Rig:
    def __init__(self, site, routes):
        self.site = site
        self.source = site.run(Source(site))
        self.receiver = site.run(Receiver(site))
        self.rsyslog = site.run(Rsyslog(site))
        self.spare_ca = str(pki.issue("Spare CA", authority=True).save(site.folder, "spare-ca")[0])
        self._context = site.ssl_context()
        self._ports = {(c, role): free_port() for c in GATEWAYS for role in ("initiating", "responding")}
        self.listeners = {port: community for (community, _), port in self._ports.items()}
        self._write_files()
        sections = {NEAR: self._near(), FAR: self._far(), THIRD: self._third(routes)}
        self.gateways = {community: self._gateway(community, **own) for community, own in sections.items()}
        for community, gateway in self.gateways.items():
            self.await_ready(gateway)
            if community in WITH_WORKERS:
                gateway.wait_for_log(" instances", PATIENCE_SECONDS)  # its folder is indexed

    def _write_files(self):
        for name in ("images", "manifests"):
            (self.site.folder / name).mkdir()
        for each in map(study, range(STUDIES)):
            (self.site.folder / "manifests" / f"{each.uid}.dcm").write_bytes(manifest(each, ARCHIVE))
            for instance in each.instances:
                (self.site.folder / "images" / f"{instance.uid}.dcm").write_bytes(instance.file)

    def _url(self, community, role, path):
        return f"https://127.0.0.1:{self._ports[community, role]}{path}"

    def _listener(self, community, role, **keys):
        return {"listen": f"127.0.0.1:{self._ports[community, role]}", "soap_path": SOAP_PATH, **keys}

    def _initiating(self, community):
        return self._listener(community, "initiating", resources=_EVERY_RESOURCE, reply_to=self.receiver.url)

    def _by_soap(self, community, **keys):
        url = self._url(community, "responding", SOAP_PATH)
        return {community: {"url": url, "protocol": "xca-i", "manifests": "manifests", **keys}}

    def _near(self):
        return {
            "dicomweb": {"listen": f"127.0.0.1:{free_port()}"},
            "communities": {FAR: {"url": self._url(FAR, "responding", "/wado")}, **self._by_soap(THIRD)},
            "sources": {ARCHIVE: {"url": self.source.url}, FOLDER: {"folder": "images"}},
            "limits": _LIMITS | {"silence_seconds": 30},
        }

    def _far(self):
        replies = self._url(THIRD, "initiating", SOAP_PATH)
        return {
            "responding": self._listener(FAR, "responding", resources=_EVERY_RESOURCE, reply_to=replies),
            "communities": {THIRD: {"url": self._url(THIRD, "responding", "/wado")}},
            "sources": {
                ARCHIVE: {"url": self.source.url},
                FOLDER: {"folder": "images"},
                SOAP_PEER: {"url": self.source.soap_url, "protocol": "rad-69", "manifests": "manifests"},
            },
            "limits": dict(_LIMITS),
        }

    def _third(self, routes):
        sections = {
            "responding": self._listener(THIRD, "responding"),
            "communities": self._by_soap(
                FAR, reply_url=self._url(THIRD, "initiating", f"{SOAP_PATH}/replies")
            ),
            "sources": {ARCHIVE: {"url": self.source.url}},
            "limits": _LIMITS | {"fold_seconds": 0},
        }
        if xds_routes := [route for route in routes if route.front == "xds"]:
            sections["xds"] = self._registry(xds_routes).section
            sections["dicomweb"] = {"listen": f"127.0.0.1:{free_port()}", "xds_path": _XDS_PATH}
        return sections

    def _registry(self, routes):
        registry = Registry(self.site.folder, pki.issue("registry.test", self.site.ca), self.site.ca)
        self.site.callback(registry.stop)
        for route in routes:
            home = route.gateways[-1] if len(route.gateways) > 1 else ""
            for each in map(study, route.studies):
                registry.add(manifest(each, route.location), each.instances[0].patient.id, home=home)
        return registry

    def _gateway(self, community, **sections):
        return self.site.gateway(
            community,
            initiating=self._initiating(community),
            admin={"listen": f"127.0.0.1:{free_port()}"},
            workers=2 if community in WITH_WORKERS else 1,
            audit={"repositories": self.rsyslog.url},
            log={"file": f"requests-{community}.log"},
            **sections,
        )

    def url(self, route):
        """What comes before /studies."""
        gateway = self.gateways[route.gateways[0]]
        if route.front == "initiating":
            return gateway.url("initiating", route.gateways[-1], route.location)
        if route.front == "xds":
            return f"https://127.0.0.1:{gateway.ports['dicomweb']}{_XDS_PATH}"
        return gateway.base("dicomweb")

    def client(self, url):
        return Client(url, self._context, receiver=self.receiver)

    def is_ready(self, gateway):
        return admin(gateway.ports["admin"], "/readyz")[0] == 200

    def await_ready(self, gateway):
        gateway.wait_until(
            lambda: self.is_ready(gateway) and metric(gateway, "workers") == gateway.config["workers"],
            PATIENCE_SECONDS,
        )

    def reload(self, gateway, answer="reloaded: "):
        before = gateway.log.count(answer)
        gateway.write_config()
        gateway.signal(signal.SIGHUP)
        gateway.wait_until(lambda: gateway.log.count(answer) > before, PATIENCE_SECONDS)

    def serving(self, community):
        """The ids of the processes that take a gateway's requests."""
        gateway = self.gateways[community]
        return list(worker_pids(gateway.log).values()) or [gateway.pid]

    def survivors(self):
        """The processes that are never killed, by name."""
        pids = {}
        for community, name in GATEWAYS.items():
            if community in WITH_WORKERS:
                pids[f"{name} main"] = self.gateways[community].pid
                pids[f"{name} worker"] = worker_pids(self.gateways[community].log)[SPARED]
            else:
                pids[name] = self.gateways[community].pid
        return pids

    def at_rest(self, pids, quiet_seconds, delivered):
        """The usage of each process, once nothing is in progress; and with `delivered`, no record waits."""
        gauges = ["connections", "transfers_active", *["audit_backlog_bytes"] * delivered]

        def busy():
            return {(c, g): n for c in GATEWAYS for g in gauges if (n := metric(self.gateways[c], g))}

        time.sleep(quiet_seconds)
        wait_for(lambda: not busy(), PATIENCE_SECONDS, busy, every=0.25)
        time.sleep(0.5)  # for the admin connection that told us so to close
        return {name: Usage.of(pid) for name, pid in pids.items()}
