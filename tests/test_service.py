"""`twistd xcwado` as an operator runs it."""

import contextlib
import os
import pwd
import signal
import socket
import subprocess
from pathlib import Path

from twisted.trial.unittest import SkipTest, SynchronousTestCase

from tests.support.dicom import instance
from tests.support.peers import Rsyslog
from tests.support.processes import Gateway, Site, alive, listening_sockets, wait_for
from xcwado.cli import twistd

COMMUNITY = "2.999.1"
STUDY = f"/wado/homeCommunityId/{COMMUNITY}/RetrieveLocationUID/images/studies/1.2.3"
START, STOP = "110120", "110121"


class ServiceCase(SynchronousTestCase):
    def setUp(self):
        self.site = Site()
        self.addCleanup(self.site.close)
        self.folder = self.site.folder
        self.pidfile = self.folder / "run/twistd.pid"
        self.pidfile.parent.mkdir()
        self.addCleanup(self.kill_daemon)
        self.daemon_options = ["--pidfile", self.pidfile, "--logfile", self.folder / "run/twistd.log"]
        (self.folder / "images").mkdir()
        (self.folder / "images/one.dcm").write_bytes(instance())

    def kill_daemon(self):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            os.kill(int(self.pidfile.read_text()), signal.SIGKILL)

    def configure(self, **sections):
        sections = {"responding": {}, "sources": {"images": {"folder": "images"}}} | sections
        gateway = Gateway(self.folder / "gateway.yaml", self.site.config(COMMUNITY, **sections))
        gateway.write_config()
        return gateway.file

    def twistd(self, file, *options, prefix=()):
        command = [*prefix, *twistd.command(file, *options)]
        return subprocess.run(command, cwd=self.pidfile.parent, capture_output=True, text=True, timeout=60)

    def assertServes(self, port):
        reply = self.site.session().get(f"https://127.0.0.1:{port}{STUDY}", timeout=30)
        self.assertEqual(reply.status_code, 200)
        self.assertIn(instance(), reply.content)

    def nobody(self):
        """twistd's options for giving up root."""
        if os.geteuid() != 0:
            raise SkipTest("only root can change account")
        account = pwd.getpwnam("nobody")
        self.folder.chmod(0o755)
        os.chown(self.pidfile.parent, account.pw_uid, account.pw_gid)
        return ["--uid", "nobody"]


class Running(ServiceCase):
    def test_foreground_until_a_signal(self):
        rsyslog = self.site.run(Rsyslog(self.site))
        file = self.configure(initiating={}, audit={"repositories": rsyslog.url})
        # A shell expects a command to end by the Ctrl-C that stopped it.
        for run, number, status in ((1, signal.SIGTERM, 0), (2, signal.SIGINT, -signal.SIGINT)):
            gateway = self.site.run(Gateway(file))
            expected = {("127.0.0.1", gateway.ports[role]) for role in ("initiating", "responding")}
            self.assertEqual(listening_sockets(gateway.pid), expected)
            for port in gateway.ports.values():
                self.assertServes(port)
            gateway.signal(number)
            self.assertEqual(gateway.wait(), status)
            self.assertNotIn("Traceback", gateway.log)
            self.assertEqual(
                [m.validate().type for m in rsyslog.messages(event="110100")], [START, STOP] * run
            )

    def start_daemon(self, file, *options):
        started = self.twistd(file, *self.daemon_options, *options)
        self.assertEqual((started.returncode, started.stdout, started.stderr), (0, "", ""))
        log = self.folder / "run/twistd.log"
        addresses = wait_for(lambda: twistd.listening(log.read_text()), explain=log.read_text)
        return int(self.pidfile.read_text()), addresses["responding"].port

    def stop_daemon(self, pid):
        os.kill(pid, signal.SIGTERM)
        wait_for(lambda: not alive(pid))
        self.assertFalse(self.pidfile.exists())
        self.assertNotIn("Traceback", (self.folder / "run/twistd.log").read_text())

    def test_daemon(self):
        rsyslog = self.site.run(Rsyslog(self.site))
        pid, port = self.start_daemon(self.configure(audit={"repositories": rsyslog.url}))
        self.assertServes(port)
        self.stop_daemon(pid)
        self.assertEqual([m.validate().type for m in rsyslog.messages()], [START, "RAD-160", STOP])
        # The daemon's own, not that of the process that forked it.
        self.assertEqual({line.split()[4] for line in rsyslog.lines()}, {b"%d" % pid})

    def test_gives_up_root_after_reading_its_key(self):
        options = self.nobody()
        rsyslog = self.site.run(Rsyslog(self.site))
        file = self.configure(audit={"spool": "run/spool", "repositories": rsyslog.url})
        key = Path(self.site.tls(f"gateway-{COMMUNITY}")["key"]).stat()
        self.assertEqual((key.st_uid, key.st_mode & 0o077), (0, 0))
        pid, port = self.start_daemon(file, *options)
        uid = pwd.getpwnam("nobody").pw_uid
        self.assertIn(f"Uid:\t{uid}\t{uid}\t{uid}\t{uid}\n", Path(f"/proc/{pid}/status").read_text())
        self.assertServes(port)
        self.stop_daemon(pid)
        self.assertEqual({path.stat().st_uid for path in (self.folder / "run/spool").rglob("*")}, {uid})
        self.assertEqual([m.requester for m in rsyslog.messages(event="110100")], ["nobody", "nobody"])
        self.assertEqual([m.patient for m in rsyslog.messages(event="110104")], ["P1"])


class RefusingToStart(ServiceCase):
    def assertRefuses(self, file, *words, options=(), prefix=()):
        """In the foreground and as a daemon."""
        for mode in (twistd.FOREGROUND, self.daemon_options):
            result = self.twistd(file, *mode, *options, prefix=prefix)
            self.assertEqual((result.returncode, result.stdout), (1, ""), result.stderr)
            self.assertRegex(result.stderr, r"\Axcwado: [^\n]+\n\Z")
            for word in words:
                self.assertIn(word, result.stderr)
            self.assertFalse(self.pidfile.exists())

    def test_busy_port(self):
        with socket.create_server(("127.0.0.1", 0)) as busy:
            address = f"127.0.0.1:{busy.getsockname()[1]}"
            file = self.configure(initiating={}, responding={"listen": address})
            self.assertRefuses(file, "responding.listen", address, "in use")

    def test_missing_key(self):
        self.assertRefuses(self.configure(tls={"key": "absent.key"}), "tls.key", "absent.key", "no such file")

    def test_unreadable_key(self):
        file = self.configure()
        Path(self.site.tls(f"gateway-{COMMUNITY}")["key"]).chmod(0)
        # Root reads anything, unless it gives up the power to.
        bound = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
        self.assertRefuses(file, "tls.key", "Permission denied", prefix=bound)

    def test_spool_that_cannot_be_made(self):
        self.assertRefuses(self.configure(audit={"spool": "ca.pem/spool"}), "audit.spool", "ca.pem/spool")

    def test_spool_that_only_root_can_write(self):
        self.assertRefuses(self.configure(), "audit.spool", "Permission denied", options=self.nobody())

    def test_spool_in_use(self):
        first = self.site.run(Gateway(self.configure()))
        self.assertRefuses(first.file, "audit.spool", "another xcwado")
        self.assertServes(first.ports["responding"])

    def test_misspelt_key(self):
        file = self.configure(responding={"alow": "viewer.test"})
        line = file.read_text().splitlines().index("  alow: viewer.test") + 1
        self.assertRefuses(file, f"{file}:{line}: responding.alow", '"allow"')

    def test_missing_configuration(self):
        self.assertRefuses(self.folder / "absent.yaml", "absent.yaml", "no such file")
