"""Real third-party peers, from Debian's packages. Each takes a Site, and is started by `site.run`."""

import json
import os
import shutil
from pathlib import Path

import requests

from tests.support.audit import Message
from tests.support.processes import Process, free_port, listening_sockets
from tests.support.shared import ROOT, missing

_ORTHANC_PLUGIN = Path("/usr/share/orthanc/plugins/libOrthancDicomWeb.so")


def program(name, package):
    search = os.pathsep.join([*os.get_exec_path(), "/usr/sbin"])
    return shutil.which(name, path=search) or missing(f"{name} is absent: install Debian's {package}")


def orthanc_program():
    orthanc = program("Orthanc", "orthanc")
    if not _ORTHANC_PLUGIN.exists():
        missing("Orthanc's DICOMweb plugin is absent: install Debian's orthanc-dicomweb")
    return orthanc


def rsyslog_program():
    rsyslogd = program("rsyslogd", "rsyslog")
    if not any(Path("/usr/lib").glob("*/rsyslog/lmnsd_ossl.so")):
        missing("rsyslog's OpenSSL driver is absent: install Debian's rsyslog-openssl")
    return rsyslogd


class Server(Process):
    """Keeps its port and its folder from one start to the next."""

    def __init__(self, site, name, port=None):
        self.port = port or free_port()
        self.folder = site.folder / f"{name}-{self.port}"
        self.folder.mkdir(exist_ok=True)
        super().__init__([], self.folder / "output.log")

    def file(self, name, text):
        path = self.folder / name
        path.write_text(text)
        return str(path)

    def ready(self):
        return any(port == self.port for _, port in listening_sockets(self.pid))


class TlsFront(Server):
    """HAProxy in TCP mode: mutual TLS in front of a plain port."""

    def __init__(self, site, backend_port, name="archive.test"):
        haproxy = program("haproxy", "haproxy")
        super().__init__(site, "haproxy")
        tls = site.tls(name)
        identity = self.file(
            "identity.pem", "".join(Path(tls[k]).read_text() for k in ("certificate", "key"))
        )
        config = f"""
            global
                nbthread 1
                maxconn 400
            listen front
                mode tcp
                timeout connect 10s
                timeout client 5m
                timeout server 5m
                bind 127.0.0.1:{self.port} ssl crt {identity} ca-file {tls["trust"]} verify required
                server back 127.0.0.1:{backend_port}
        """
        self.command = [haproxy, "-db", "-f", self.file("haproxy.cfg", config.rstrip() + "\n")]


class Orthanc(Server):
    """An archive. `url` is its DICOMweb root over mutual TLS; `plain_url` is the same without.

    Debian 12's build cannot serve HTTPS, hence the front. Nor can it be told which interface to listen
    on, so it is told to refuse every caller that is not local.
    """

    def __init__(self, site):
        orthanc = orthanc_program()
        super().__init__(site, "orthanc")
        self.front = TlsFront(site, self.port)
        self.url = f"https://127.0.0.1:{self.front.port}/dicom-web"
        self.plain_url = f"http://127.0.0.1:{self.port}/dicom-web"
        config = {
            "HttpPort": self.port,
            "RemoteAccessAllowed": False,
            "AuthenticationEnabled": False,
            "DicomServerEnabled": False,
            "StorageDirectory": str(self.folder / "storage"),
            "SyncStorageArea": False,
            "Plugins": [str(_ORTHANC_PLUGIN)],
            "DicomWeb": {"Enable": True, "Root": "/dicom-web/", "Ssl": True},
        }
        self.command = [orthanc, self.file("orthanc.json", json.dumps(config))]

    def start(self):
        super().start()
        if not self.front.running:
            self.front.start()
        return self

    def ready(self):
        return "Orthanc has started" in self.log

    def kill(self):
        self.front.kill()
        super().kill()

    def request(self, method, path, **options):
        """Straight to Orthanc, on a new connection: a kept one may cross the end of its 1 s keep-alive."""
        with requests.Session() as session:
            session.trust_env = False
            return session.request(method, f"http://127.0.0.1:{self.port}{path}", timeout=60, **options)

    def store(self, data):
        """Returns whether it took the file as a new instance."""
        reply = self.request("POST", "/instances", data=data)
        return reply.ok and reply.json()["Status"] == "Success"


class Rsyslog(Server):
    """An audit repository, run from etc/rsyslog.conf. `url` goes under audit.repositories."""

    def __init__(self, site, trust=None, port=None):
        """`trust` is the file of the CA whose nodes it admits; by default the site's."""
        rsyslogd = rsyslog_program()
        super().__init__(site, "rsyslog", port)
        self.url = f"tls://127.0.0.1:{self.port}"
        self.records_file = self.folder / "audit.log"
        tls = site.tls("audit.test")
        config = (ROOT / "etc/rsyslog.conf").read_text()
        for example, own in {
            "/etc/xcwado/audit/ca.pem": trust or tls["trust"],
            "/etc/xcwado/audit/repository.pem": tls["certificate"],
            "/etc/xcwado/audit/repository.key": tls["key"],
            "/var/log/xcwado/audit.log": self.records_file,
            "0.0.0.0": "127.0.0.1",
            "6514": self.port,
        }.items():
            assert f'"{example}"' in config, example
            config = config.replace(f'"{example}"', f'"{own}"')
        # Its own messages would otherwise go to the system's log.
        config += f"""
            global(processInternalMessages="on" internalmsg.severity="debug")
            action(type="omfile" file="{self.log_file}")
        """
        self.command = [rsyslogd, "-n", "-f", self.file("rsyslog.conf", config), "-i", "NONE"]

    def lines(self):
        """Every whole record so far, as bytes."""
        return self.records_file.read_bytes().split(b"\n")[:-1] if self.records_file.exists() else []

    def messages(self, **wanted):
        """The records whose Message attributes have the `wanted` values."""
        found = map(Message, self.lines())
        return [m for m in found if all(getattr(m, name) == value for name, value in wanted.items())]

    def wait_for(self, count=1, seconds=30, **wanted):
        """`messages`, once there are at least `count`."""
        self.wait_until(lambda: len(self.messages(**wanted)) >= count, seconds)
        return self.messages(**wanted)
