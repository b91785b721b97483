"""Real processes, for tests and benchmarks. Everything here blocks.

with Site() as site:
    gateway = site.gateway("2.999.1", responding={}, sources={"2.999.1.1": {"folder": "/images"}})
    url = gateway.url("responding", "2.999.1", "2.999.1.1") + "/studies/1.2.3"
    site.session().get(url)
"""

import atexit
import contextlib
import copy
import os
import shutil
import signal
import socket
import ssl
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import requests
import yaml

from xcwado.cli import twistd
from xcwado.cli.demo import pki

LISTENERS = ("initiating", "responding", "dicomweb", "admin")


def wait_for(condition, seconds=30, explain=lambda: "", every=0.02):
    """Poll until `condition` returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"still waiting after {seconds} s\n{explain()}")
        time.sleep(every)
    return result


_GIVEN_PORTS = set()


def free_port():
    """Never the same twice, though the kernel offers a port again as soon as it is closed."""
    while True:
        with socket.create_server(("127.0.0.1", 0)) as sock:
            port = sock.getsockname()[1]
        if port not in _GIVEN_PORTS:
            _GIVEN_PORTS.add(port)
            return port


def _stat(pid):
    """The fields of /proc/PID/stat from the state onwards; empty if there is no such process."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return []


def alive(pid):
    return _stat(pid)[:1] not in ([], ["Z"])


def children(pid):
    return [int(p.name) for p in Path("/proc").glob("[0-9]*") if _stat(p.name)[1:2] == [str(pid)]]


def listening_sockets(pid):
    """The (host, port) of each TCP socket that a process listens on, as the kernel has them."""
    held = set()
    for descriptor in Path(f"/proc/{pid}/fd").glob("*"):
        with contextlib.suppress(OSError):
            held.add(str(descriptor.readlink()))
    found = set()
    for table, family in (("tcp", socket.AF_INET), ("tcp6", socket.AF_INET6)):
        path = Path("/proc/net", table)
        for row in map(str.split, path.read_text().splitlines()[1:] if path.exists() else ()):
            if row[3] == "0A" and f"socket:[{row[9]}]" in held:
                host, port = row[1].split(":")
                packed = b"".join(bytes.fromhex(host[i : i + 8])[::-1] for i in range(0, len(host), 8))
                found.add((socket.inet_ntop(family, packed), int(port, 16)))
    return found


class Process:
    """A foreground command whose output goes to a file. It can be started again once it has ended."""

    def __init__(self, command, log_file, **popen_options):
        self.command = [str(word) for word in command]
        self.log_file = Path(log_file)
        self._options = {"cwd": self.log_file.parent, **popen_options}
        self._popen = None
        self._log_start = 0

    def start(self):
        assert not self.running
        # The kernel ties a child to the thread that started it.
        tie = (
            twistd.ending_with_parent("KILL") if threading.current_thread() is threading.main_thread() else []
        )
        with self.log_file.open("ab") as log:
            self._log_start = log.tell()
            self._popen = subprocess.Popen(
                [*tie, *self.command], stdin=subprocess.DEVNULL, stdout=log, stderr=log, **self._options
            )
        atexit.register(self.kill)
        try:
            self.wait_until(self.ready)
        except BaseException:
            self.kill()
            raise
        return self

    def ready(self):
        return True

    @property
    def pid(self):
        return self._popen.pid

    @property
    def running(self):
        return self._popen is not None and self._popen.poll() is None

    @property
    def log(self):
        """The output since the latest start."""
        return self.log_file.read_bytes()[self._log_start :].decode(errors="replace")

    def wait_until(self, condition, seconds=30):
        """As `wait_for`, but fails with the log, and at once if the process ends."""

        def check():
            ended = not self.running
            result = condition()
            assert result or not ended, f"it exited with {self._popen.returncode}:\n{self.log}"
            return result

        return wait_for(check, seconds, lambda: self.log)

    def wait_for_log(self, text, seconds=30):
        self.wait_until(lambda: text in self.log, seconds)

    def signal(self, number):
        self._popen.send_signal(number)

    def wait(self, seconds=60):
        """The exit status. A process that takes longer is killed, and that is an error."""
        try:
            return self._popen.wait(seconds)
        except subprocess.TimeoutExpired:
            self.kill()
            raise AssertionError(f"it did not end within {seconds} s:\n{self.log}") from None

    def stop(self, seconds=60):
        """SIGTERM; returns the exit status."""
        self.signal(signal.SIGTERM)
        return self.wait(seconds)

    def kill(self):
        """SIGKILL, to its children too."""
        atexit.unregister(self.kill)
        if self.running:
            offspring = children(self.pid)
            self._popen.kill()
            for pid in offspring:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            self._popen.wait()
            wait_for(lambda: not any(map(alive, offspring)))

    def restart(self):
        self.stop()
        return self.start()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()


class Gateway(Process):
    """`twistd xcwado` in the foreground. `start` returns once every listener is open.

    `config`, if given, is written to `file` at each start, and keeps the ports that the first one took.
    `prefix` is a command such as taskset; `options` are twistd's own.
    """

    def __init__(self, file, config=None, prefix=(), options=(), **popen_options):
        self.file = Path(file).absolute()
        self.config = copy.deepcopy(config)
        self.ports = {}
        self._listeners = {}
        command = [*prefix, *twistd.command(self.file, *twistd.FOREGROUND, *options)]
        super().__init__(command, self.file.with_suffix(".log"), **popen_options)

    def write_config(self):
        self.file.write_text(yaml.safe_dump(self.config, sort_keys=False))

    def start(self):
        if self.config is not None:
            self.write_config()
        document = self.config or yaml.safe_load(self.file.read_bytes())
        self._listeners = {name: document[name] for name in LISTENERS if name in document}
        super().start()
        for name, address in twistd.listening(self.log).items():
            self.ports[name] = address.port
            self._listeners[name]["listen"] = str(address)
        return self

    def ready(self):
        return twistd.listening(self.log).keys() >= self._listeners.keys()

    def base(self, role="responding"):
        return f"https://127.0.0.1:{self.ports[role]}{self._listeners[role].get('path', '').rstrip('/')}"

    def url(self, role, community, location):
        """What comes before /studies."""
        return f"{self.base(role)}/homeCommunityId/{community}/RetrieveLocationUID/{location}"


class Site(contextlib.ExitStack):
    """A temporary folder with a CA. Closing it kills what was started through it, and removes the folder."""

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp(prefix="xcwado-test-"))
        self.callback(shutil.rmtree, self.folder)
        self.ca = pki.issue("Site CA", authority=True)
        self.ca_file = self.ca.save(self.folder, "ca")[0]

    def tls(self, name):
        """The `tls` section of a node with this name."""
        certificate, key = self.folder / f"{name}.pem", self.folder / f"{name}.key"
        if not certificate.exists():
            pki.issue(name, self.ca).save(self.folder, name)
        return {"certificate": str(certificate), "key": str(key), "trust": str(self.ca_file)}

    def config(self, community, **sections):
        """A configuration with its own identity and spool. A role given as {} listens on any free port."""
        defaults = {"tls": self.tls(f"gateway-{community}"), "audit": {"spool": f"spool-{community}"}}
        for role in sections.keys() & {"initiating", "responding", "dicomweb"}:
            defaults[role] = {"listen": "127.0.0.1:0", "path": "/wado"}
        merged = {name: keys | sections.get(name, {}) for name, keys in defaults.items()}
        return {"community": community, **sections, **merged}

    def gateway(self, community, prefix=(), options=(), **sections):
        """A running gateway. `sections` are as for `config`."""
        file = self.folder / f"{community}.yaml"
        return self.run(Gateway(file, self.config(community, **sections), prefix, options))

    def run(self, process):
        """Start a process or a peer, and return it."""
        return self.enter_context(process)

    def session(self, name="viewer.test"):
        """A requests session with a certificate of this site."""
        tls, session = self.tls(name), self.enter_context(requests.Session())
        session.trust_env = False
        session.cert, session.verify = (tls["certificate"], tls["key"]), tls["trust"]
        return session

    def ssl_context(self, name="viewer.test"):
        tls = self.tls(name)
        context = ssl.create_default_context(cafile=tls["trust"])
        context.load_cert_chain(tls["certificate"], tls["key"])
        return context
