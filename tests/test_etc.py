"""The systemd unit and the alert rules in etc/, before the programs that read them."""

import errno
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from twisted.trial.unittest import SynchronousTestCase

from tests.soak.observe import admin, metric
from tests.support.dicom import instance
from tests.support.peers import program
from tests.support.processes import Gateway, Site
from tests.support.shared import ROOT
from xcwado.config.settings import Limits
from xcwado.node.monitoring import time_sync

ALERTS = ROOT / "etc/prometheus-alerts.yml"
COMMUNITY = "2.999.1"
# Arguments: an errno, the system calls that do not fail with it, and a command.
CONFINE = """
import ctypes, os, sys
ALLOW, FAIL_WITH = 0x7FFF0000, 0x00050000
seccomp = ctypes.CDLL("libseccomp.so.2")
seccomp.seccomp_init.restype = ctypes.c_void_p
rules = ctypes.c_void_p(seccomp.seccomp_init(FAIL_WITH | int(sys.argv[1])))
for name in sys.argv[2].split(","):
    seccomp.seccomp_rule_add(rules, ALLOW, seccomp.seccomp_syscall_resolve_name(name.encode()), 0)
assert seccomp.seccomp_load(rules) == 0
os.execv(sys.argv[3], sys.argv[3:])
"""


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    return result.returncode, result.stdout + result.stderr


class EtcCase(SynchronousTestCase):
    def setUp(self):
        self.site = Site()
        self.addCleanup(self.site.close)
        (self.site.folder / "images").mkdir()
        (self.site.folder / "images/one.dcm").write_bytes(instance())
        self.config = self.site.config(
            COMMUNITY,
            responding={},
            admin={"listen": "127.0.0.1:0"},
            sources={"images": {"folder": "images"}},
        )
        self.file = self.site.folder / "gateway.yaml"

    def assertServes(self, gateway):
        url = gateway.url("responding", COMMUNITY, "images") + "/studies/1.2.3"
        self.assertIn(instance(), self.site.session().get(url, timeout=60).content)


class Unit(EtcCase):
    def setUp(self):
        super().setUp()
        self.analyze = program("systemd-analyze", "systemd")
        text = (ROOT / "etc/xcwado.service").read_text()
        text = text.replace("/opt/xcwado/bin", str(Path(sys.executable).parent))
        self.unit = self.site.folder / "xcwado.service"
        self.unit.write_text(text.replace("/etc/xcwado/gateway.yaml", str(self.file)))

    def values(self, key):
        return re.findall(rf"(?m)^{key}=(.*)$", self.unit.read_text())

    def test_systemd_finds_no_fault(self):
        # A key that it does not know is only a warning, so the output matters too.
        self.assertEqual(run(self.analyze, "verify", "--recursive-errors=no", self.unit), (0, ""))

    def test_exposure_is_at_most_2_of_10(self):
        status, output = run(self.analyze, "security", "--offline=true", "--threshold=20", self.unit)
        self.assertEqual(status, 0, output)

    def test_a_stop_has_time_to_deliver_its_records(self):
        self.assertGreater(int(*self.values("TimeoutStopSec")), Limits().shutdown_seconds + 20)

    def system_calls(self, names):
        calls = set()
        for name in names:
            if name.startswith("@"):
                listing = run(self.analyze, "syscall-filter", name)[1]
                calls |= self.system_calls(re.findall(r"(?m)^ +(@?[\w-]+)$", listing))
            else:
                calls.add(name)
        return calls

    def filter(self, without=()):
        """A command prefix that applies the unit's system call filter, as systemd would."""
        allowed = self.system_calls(["@default"])
        for line in self.values("SystemCallFilter"):
            calls = self.system_calls(line.lstrip("~").split())
            allowed = allowed - calls if line.startswith("~") else allowed | calls
        number = getattr(errno, *self.values("SystemCallErrorNumber"))
        return [sys.executable, "-c", CONFINE, str(number), ",".join(allowed.difference(without))]

    def start(self, confine):
        gateway = Gateway(self.file, self.config)
        gateway.command = [*confine, *shlex.split(*self.values("ExecStart"))]
        self.site.run(gateway)
        return gateway

    def reload(self, gateway, confine):
        """Whether every ExecReload succeeds."""
        commands = (line.replace("$MAINPID", str(gateway.pid)) for line in self.values("ExecReload"))
        return all(run(*confine, *shlex.split(command))[0] == os.EX_OK for command in commands)

    def test_its_commands_work_under_its_filter(self):
        self.config["workers"] = 2
        confine = self.filter()
        gateway = self.start(confine)
        self.assertServes(gateway)
        reported = "xcwado_clock_synchronised" in admin(gateway.ports["admin"], "/metrics")[1]
        self.assertEqual(reported, time_sync.is_synchronised() is not None)
        self.assertTrue(self.reload(gateway, confine))
        gateway.wait_for_log("reloaded: ")
        self.file.write_text("misspelt: key\n" + self.file.read_text())
        self.assertFalse(self.reload(gateway, confine))
        self.assertEqual(gateway.stop(), 0)
        self.assertNotRegex(gateway.log, "Traceback|#error")

    def test_a_filter_that_forbids_asking_the_clock_does_no_harm(self):
        gateway = self.start(self.filter(without=self.system_calls(["@clock"])))
        self.assertNotIn("xcwado_clock_synchronised", admin(gateway.ports["admin"], "/metrics")[1])
        self.assertServes(gateway)


class Alerts(EtcCase):
    def setUp(self):
        super().setUp()
        self.promtool = program("promtool", "prometheus")

    def test_prometheus_accepts_the_rules(self):
        status, output = run(self.promtool, "check", "rules", "--lint-fatal", ALERTS)
        self.assertEqual(status, 0, output)
        self.assertIn(f"{ALERTS.read_text().count('- alert:')} rules found", output)

    def test_prometheus_accepts_the_metrics_and_the_rules_name_no_others(self):
        gateway = self.site.run(Gateway(self.file, self.config))
        self.assertServes(gateway)
        gateway.wait_until(lambda: metric(gateway, "requests_total"))
        exposition = admin(gateway.ports["admin"], "/metrics")[1]
        self.assertEqual(run(self.promtool, "check", "metrics", input=exposition), (0, ""))
        served = {*re.findall(r"# TYPE (\w+)", exposition), "xcwado_clock_synchronised"}
        self.assertEqual(set(re.findall(r"xcwado_\w+", ALERTS.read_text())) - served, set())
