"""A node of several real processes: sharing the ports, dying, reloading and stopping."""

import contextlib
import itertools
import json
import os
import re
import signal
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from cryptography.hazmat.primitives.serialization import Encoding

from tests.node.support import COMMUNITY, ROLES, WorkersCase
from tests.soak.client import Client
from tests.soak.observe import INTERRUPTED, Usage, admin, metric
from tests.soak.studies import study
from tests.support.processes import alive, children, wait_for
from xcwado.cli import twistd
from xcwado.cli.demo import pki


class Sharing(WorkersCase):
    def test_every_worker_serves_both_ports_and_is_counted(self):
        self.start(workers=3)
        self.assertEqual(sorted(children(self.gateway.pid)), sorted(self.workers.values()))
        served = [
            (pid, self.retrieve(partition, role)) for partition, pid in self.workers.items() for role in ROLES
        ]
        for pid, seen in served:
            self.assertTrue(seen.whole, seen)
            self.assertEqual(self.record(seen).pid, pid)
        for partition in self.workers:
            self.hold(partition)
        self.gateway.wait_until(lambda: metric(self.gateway, "transfers_active") == 3)
        for role in ROLES:
            self.assertEqual(metric(self.gateway, "requests_total", listener=role, outcome="whole"), 3)
        self.assertEqual(metric(self.gateway, "sent_bytes_total"), sum(seen.size for _, seen in served))
        self.kill("worker-2")
        self.assertEqual(metric(self.gateway, "requests_total"), 6)
        self.assertEqual(metric(self.gateway, "transfers_active"), 2)

    def test_memory_goes_back_to_the_system_after_a_burst(self):
        self.start(limits={"idle_seconds": 2})
        pid = self.workers["worker-1"]
        cold = Usage.of(pid).memory
        with self.only("worker-1"):
            unread = [self.client().begin(self.plan(49)) for _ in range(30)]
        wait_for(lambda: Usage.of(pid).memory > cold + 10_000_000)
        peak = Usage.of(pid).memory
        self.assertTrue(all(transfer.finish().whole for transfer in unread))
        wait_for(
            lambda: Usage.of(pid).memory - cold < (peak - cold) / 2,
            explain=lambda: (cold, peak, Usage.of(pid)),
        )

    def load(self, requests=150):
        """Keep every worker busy at once. Returns the request ids."""
        clients = [self.client() for _ in range(6)]
        for client, partition in zip(clients, itertools.cycle(self.workers)):
            with self.only(partition):
                client.retrieve(self.plan())
        batches = [[self.plan() for _ in range(requests)] for _ in clients]
        with ThreadPoolExecutor(len(clients)) as pool:
            list(pool.map(lambda client, plans: list(map(client.retrieve, plans)), clients, batches))
        return sorted(self.source.plans)

    def assertLogged(self, lines, ids):
        self.assertEqual(sorted(json.loads(line)["id"] for line in lines), ids)

    def test_log_lines_arrive_whole_in_a_file(self):
        self.start(workers=3, log={"format": "json", "file": "requests.log"})
        ids = self.load()
        self.gateway.stop()
        self.assertLogged((self.site.folder / "requests.log").read_text().splitlines(), ids)

    def test_log_lines_arrive_whole_through_a_pipe_that_is_full(self):
        self.configure(workers=3, log={"format": "json"})
        pipe = self.site.folder / "pipe"
        os.mkfifo(pipe)
        self.gateway.command = ["sh", "-c", f'exec "$@" >{pipe}', "sh", *self.gateway.command]
        reading = threading.Event()

        def copy():
            with pipe.open("rb", 0) as output, self.gateway.log_file.open("ab", 0) as log:
                while reading.wait() and (data := output.read(1000)):
                    log.write(data)

        copier = threading.Thread(target=copy, daemon=True)
        reading.set()
        self.addCleanup(reading.set)
        copier.start()
        self.site.run(self.gateway)
        self.await_workers()
        reading.clear()
        ids = self.load()
        reading.set()
        self.gateway.stop()
        copier.join(30)
        self.assertLogged([line for line in self.gateway.log.splitlines() if "viewer.test" in line], ids)


class Dying(WorkersCase):
    def test_a_killed_worker_is_replaced_and_its_transfer_reported(self):
        self.start()
        spared, doomed = self.hold("worker-1", 1), self.hold("worker-2", 2)
        self.kill("worker-2")
        self.assertIn(INTERRUPTED, self.assertCutAndRecorded(doomed.finish()).description)
        self.source.release.set()
        self.assertTrue(spared.finish().whole)
        self.assertTrue(self.retrieve("worker-2").whole)
        self.assertEqual(metric(self.gateway, "worker_restarts_total"), 1)

    def lower_workers(self, workers):
        self.rsyslog.stop()
        self.start(workers=3)
        finished = [self.retrieve(partition) for partition in self.workers]
        held = [self.hold(partition, number) for number, partition in enumerate(self.workers, 2)]
        self.gateway.kill()
        self.gateway.config["workers"] = workers
        self.gateway.start()
        self.rsyslog.start()
        for transfer in held:
            self.assertCutAndRecorded(transfer.finish())
        self.assertEqual({self.record(seen).patient for seen in finished}, set(study(1).patients))
        partitions = {"main", *(f"worker-{n}" for n in range(1, workers + 1) if workers > 1)}
        wait_for(lambda: {path.name for path in self.site.folder.glob("spool-*/*")} == partitions)

    def test_records_are_delivered_after_lowering_to_two(self):
        self.lower_workers(2)

    def test_records_are_delivered_after_lowering_to_one(self):
        self.lower_workers(1)

    def test_workers_end_with_the_main_process(self):
        self.start()
        workers, transfer = self.workers, self.hold("worker-1")
        self.gateway.signal(signal.SIGKILL)
        self.gateway.wait()
        self.gateway.start()  # at once, on the same ports and spool
        wait_for(lambda: not any(map(alive, workers.values())))
        self.await_workers()
        self.assertCutAndRecorded(transfer.finish())
        self.assertTrue(all(self.retrieve(partition).whole for partition in self.workers))
        self.assertNotIn("Traceback", self.gateway.log_file.read_text())


class Reloading(WorkersCase):
    def test_every_worker_refuses_a_revoked_peer(self):
        self.start(workers=3)
        partner = pki.issue("partner.test", self.site.ca)
        partner.save(self.site.folder, "partner.test")
        context = self.site.ssl_context("partner.test")
        clients = {partition: self.client(context=context) for partition in self.workers}
        for partition, client in clients.items():
            with self.only(partition):
                self.assertTrue(client.retrieve(self.plan()).whole)
        running = self.hold("worker-3")
        (self.site.folder / "ca.crl").write_bytes(self.site.ca.crl([partner]).public_bytes(Encoding.PEM))
        self.gateway.config["responding"]["tls"] = {"crl": "ca.crl"}
        self.reload()
        for partition, client in clients.items():
            with self.only(partition):  # on its open connection, and then on a new one
                self.assertEqual(client.retrieve(self.plan()).status, 0)
            wait_for(
                lambda partition=partition: re.search(
                    f"{partition}: responding: TLS .*revoked", self.gateway.log
                )
            )
            self.assertTrue(self.retrieve(partition).whole)
        self.source.release.set()
        self.assertTrue(running.finish().whole)

    def test_a_replacement_runs_the_settings_in_force_and_not_the_file(self):
        self.start()
        self.gateway.config["initiating"]["allow"] = "someone.else"
        self.reload()
        self.gateway.config["initiating"]["allow"] = "viewer.test"
        self.gateway.config["responding"]["alow"] = "someone.else"
        self.reload("reload refused")
        self.kill("worker-1")
        self.assertEqual([self.retrieve("worker-1", role).status for role in ROLES], [403, 200])

    def test_a_lowered_spool_limit_does_not_refuse_for_ever(self):
        self.start()
        with self.only("worker-1"):
            client = self.client()
            while sum(f.stat().st_size for f in self.site.folder.glob("spool-*/worker-1/*.log")) < 140_000:
                self.assertTrue(client.retrieve(self.plan()).whole)
        self.gateway.config["limits"]["spool_bytes"] = "256KiB"
        self.reload()
        self.gateway.wait_until(lambda: client.retrieve(self.plan()).whole)


class Stopping(WorkersCase):
    def await_closed_ports(self):
        def closed(role):
            with socket.socket() as sock:
                return sock.connect_ex(("127.0.0.1", self.gateway.ports[role])) != 0

        self.gateway.wait_until(lambda: all(map(closed, ROLES)))

    def finishes_transfers(self, ask, status=0):
        self.start()
        workers = self.workers
        transfers = [self.hold(partition) for partition in workers]
        ask()
        self.await_closed_ports()
        self.assertEqual(admin(self.gateway.ports["admin"], "/readyz")[0], 503)
        self.source.release.set()
        finished = [transfer.finish() for transfer in transfers]
        self.assertEndsCleanly(workers, status)
        self.assertEqual([(seen.whole, self.record(seen).outcome) for seen in finished], [(True, 0)] * 2)

    def test_sigterm_lets_transfers_finish(self):
        self.finishes_transfers(lambda: self.gateway.signal(signal.SIGTERM))

    def test_ctrl_c_lets_transfers_finish(self):
        self.finishes_transfers(lambda: os.killpg(self.gateway.pid, signal.SIGINT), -signal.SIGINT)

    def test_sigterm_to_every_process_lets_transfers_finish(self):
        self.finishes_transfers(lambda: os.killpg(self.gateway.pid, signal.SIGTERM))

    def test_a_second_sigterm_breaks_them(self):
        self.start()
        workers = self.workers
        transfers = [self.hold(partition) for partition in workers]
        self.gateway.signal(signal.SIGTERM)
        self.await_closed_ports()
        self.gateway.signal(signal.SIGTERM)
        self.assertEndsCleanly(workers)
        for transfer in transfers:
            self.assertNotIn(INTERRUPTED, self.assertCutAndRecorded(transfer.finish()).description)

    def signal_while_workers_are_starting(self, number, status):
        self.configure(workers=3)
        self.site.run(self.gateway)
        maps = Path(f"/proc/{self.workers['worker-3']}/maps")
        wait_for(lambda: "cryptography" in maps.read_text())  # in the midst of its imports
        os.killpg(self.gateway.pid, number)
        self.assertEndsCleanly(self.workers, status)

    def test_ctrl_c_while_workers_are_starting(self):
        self.signal_while_workers_are_starting(signal.SIGINT, -signal.SIGINT)

    def test_sigterm_to_every_process_while_workers_are_starting(self):
        self.signal_while_workers_are_starting(signal.SIGTERM, 0)

    def test_daemon(self):
        self.configure()
        self.gateway.write_config()
        pidfile, log = self.site.folder / "twistd.pid", self.site.folder / "twistd.log"
        command = twistd.command(self.gateway.file, "--pidfile", str(pidfile), "--logfile", str(log))
        # This returns only if no worker keeps the caller's output open.
        subprocess.run(command, cwd=self.site.folder, capture_output=True, check=True, timeout=60)
        pid = int(pidfile.read_text())
        self.addCleanup(lambda: alive(pid) and os.kill(pid, signal.SIGKILL))
        address = wait_for(lambda: twistd.listening(log.read_text()).get("responding"))
        url = f"https://{address}/wado/homeCommunityId/{COMMUNITY}/RetrieveLocationUID/archive"
        with contextlib.closing(Client(url, self.context)) as client:
            seen = client.retrieve(self.plan())
        self.assertTrue(seen.whole, seen)
        workers = children(pid)
        self.assertEqual(len(workers), 2)
        os.kill(pid, signal.SIGTERM)
        wait_for(lambda: not any(map(alive, [pid, *workers])))
        self.assertIn(self.record(seen).pid, workers)
        self.assertRegex(log.read_text(), rf"worker-\d: request id={seen.id} .* outcome=whole")
        self.assertNotIn("Traceback", log.read_text())
        self.assertFalse(pidfile.exists())
