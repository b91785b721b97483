"""The origin, and the relays that are compared: each on one core, with mutual TLS on both legs."""

import os
import re
import time
from base64 import b64decode
from pathlib import Path

from tests.benchmarks.bodies import ARCHIVE, CONTENT_TYPE, FRAMES_TYPE, JSON_TYPE, look_ups
from tests.benchmarks.client import Connection
from tests.support.peers import program
from tests.support.processes import Process, free_port, listening_sockets, wait_for

COMMUNITY, LOCATION = "2.999.1", "2.999.1.1"
SUITE = "TLS_AES_128_GCM_SHA256"  # the gateway's first choice; the peers get it too
FOLD_SECONDS = 1  # `settle` has to wait for the window's end; a short one only makes more records
_FOLDED = re.compile(rb'type="Requests" value="([^"]+)')


def cores():
    """The relay's core, and those for everything else."""
    *others, relay = sorted(os.sched_getaffinity(0))
    return relay, others or [relay]


class Relay:
    """A running process that serves WADO-RS under `base`."""

    def __init__(self, site, name, process, port, base=""):
        self.name, self.process, self.port, self.base = name, process, port, base
        self._context = site.ssl_context()
        self._proc = Path("/proc", str(process.pid))

    def connect(self):
        return Connection(self._context, self.port, self.base)

    def cpu_seconds(self):
        """User and system time of all its threads."""
        return sum(int(path.read_text().split()[0]) for path in self._proc.glob("task/*/schedstat")) / 1e9

    def at_rest(self, seconds):
        before = self.cpu_seconds()
        time.sleep(seconds)
        return self.cpu_seconds() - before < 0.01

    def megabytes(self, field="VmRSS"):
        return int(re.search(rf"{field}:\s+(\d+)", (self._proc / "status").read_text())[1]) * 1024 / 1e6

    def reset_peak(self):
        (self._proc / "clear_refs").write_text("5")

    def relayed(self, body):
        """What a client should get for this body of the origin's."""
        return body

    def settle(self, _requests):
        """Wait until all the work for that many more requests is done."""


class GatewayRelay(Relay):
    def __init__(self, site, role, upstream, rsyslog, core, limits=None, *, listener=None, source=None):
        community = f"{COMMUNITY}.{free_port()}"
        gateway = site.gateway(
            community,
            prefix=["taskset", "-c", core],
            sources={LOCATION: {"url": upstream, **(source or {})}},
            audit={"repositories": [rsyslog.url]},
            limits={"fold_seconds": FOLD_SECONDS, **(limits or {})},
            **{role: {"resources": ["instances", "metadata", "frames"], **(listener or {})}},
        )
        base = f"/wado/homeCommunityId/{community}/RetrieveLocationUID/{LOCATION}"
        super().__init__(site, f"xcwado, {role}", gateway, gateway.ports[role], base)
        self._records = rsyslog.records_file
        self._mark = f'AuditEnterpriseSiteID="urn:oid:{community}"'.encode()
        self._each = 2 if role == "initiating" else 1
        self._offset = self._owed = 0

    def relayed(self, body):
        return body.replace(ARCHIVE.encode(), f"https://127.0.0.1:{self.port}{self.base}".encode())

    def settle(self, requests):
        self._owed += requests * self._each
        wait_for(self._delivered, explain=lambda: f"rsyslog lacks {self._owed} records")

    def _delivered(self):
        if not self._records.exists():
            return False
        with self._records.open("rb") as file:
            file.seek(self._offset)
            for line in file:
                if line.endswith(b"\n"):
                    self._offset += len(line)
                    if self._mark in line and b'ParticipantObjectID="1CT1"' in line:
                        folded = _FOLDED.search(line)
                        self._owed -= int(b64decode(folded[1])) if folded else 1
        return self._owed <= 0


def _start(site, name, command, config, port, prefix):
    file = site.folder / f"{name}.conf"
    file.write_text(config.rstrip() + "\n")
    process = site.run(Process([*prefix, *command, file], site.folder / f"{name}.log"))
    process.wait_until(lambda: ("127.0.0.1", port) in listening_sockets(process.pid))
    return Relay(site, name, process, port)


def _nginx(site, name, server, upstream="", prefix=()):
    tls, port = site.tls("localhost"), free_port()
    temporary = "".join(
        f"{kind}_temp_path {site.folder}/{kind};"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    config = f"""
        daemon off; master_process off; pid {site.folder}/{name}.pid; error_log stderr;
        worker_rlimit_nofile 8192;
        events {{ worker_connections 4096; }}
        http {{
            access_log off; keepalive_requests 100000000; keepalive_timeout 1h; send_timeout 1h; {temporary}
            {upstream}
            server {{
                listen 127.0.0.1:{port} ssl backlog=4096;
                ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites {SUITE};
                ssl_certificate {tls["certificate"]}; ssl_certificate_key {tls["key"]};
                ssl_client_certificate {tls["trust"]}; ssl_verify_client on;
                {server}
            }}
        }}
    """
    return _start(site, name, [program("nginx", "nginx-light"), "-e", "stderr", "-c"], config, port, prefix)


def static_origin(site, bodies):
    studies = site.folder / "origin" / "studies"
    for path, body in (bodies | look_ups(bodies)).items():
        (studies / path).parent.mkdir(parents=True, exist_ok=True)
        (studies / path).write_bytes(body)
    serving = f"""
        root {studies.parent}; default_type '{CONTENT_TYPE}'; output_buffers 1 256k; open_file_cache max=999;
        location ~ /metadata$ {{ default_type {JSON_TYPE}; }}
        location ~ /frames/ {{ default_type '{FRAMES_TYPE}'; }}
    """
    return _nginx(site, "origin", serving)


def nginx(site, origin, core):
    tls = site.tls("localhost")
    upstream = f"""upstream origin {{
        server 127.0.0.1:{origin.port}; keepalive 64; keepalive_requests 100000000; keepalive_timeout 1h;
    }}"""
    server = f"""location / {{
        proxy_pass https://origin; proxy_http_version 1.1; proxy_set_header Connection "";
        proxy_buffering off; proxy_buffer_size 256k; proxy_buffers 4 256k; proxy_busy_buffers_size 256k;
        proxy_ssl_protocols TLSv1.3; proxy_ssl_verify on; proxy_ssl_name localhost;
        proxy_ssl_trusted_certificate {tls["trust"]};
        proxy_ssl_certificate {tls["certificate"]}; proxy_ssl_certificate_key {tls["key"]};
    }}"""
    return _nginx(site, "nginx", server, upstream, ["taskset", "-c", core])


def haproxy(site, origin, core):
    tls, port = site.tls("localhost"), free_port()
    identity = site.folder / "haproxy.pem"
    identity.write_text("".join(Path(tls[key]).read_text() for key in ("certificate", "key")))
    mutual = f"ssl crt {identity} ca-file {tls['trust']} verify required"
    config = f"""
        global
            nbthread 1
            maxconn 400
            tune.bufsize 262144
            ssl-default-bind-ciphersuites {SUITE}
        listen relay
            mode http
            http-reuse always
            timeout connect 10s
            timeout client 1h
            timeout server 1h
            bind 127.0.0.1:{port} {mutual}
            server origin 127.0.0.1:{origin.port} {mutual} verifyhost localhost
    """
    command = [program("haproxy", "haproxy"), "-db", "-f"]
    return _start(site, "HAProxy", command, config, port, ["taskset", "-c", core])
