"""The gateway alone: memory and time at sizes and counts far past the usual."""

import time
from statistics import median, quantiles
from typing import NamedTuple

from tests.benchmarks import generator
from tests.benchmarks.bodies import CLOSING
from tests.benchmarks.relays import GatewayRelay
from tests.support.processes import Process, wait_for

STALLED = 1000


class Result(NamedTuple):
    name: str
    figure: str


class Scale:
    def __init__(self, site, rsyslog, core):
        self._site, self._rsyslog, self._core = site, rsyslog, core
        self._parts = generator.parts()
        self._upstream = generator.start(site, generator)

    def _fresh(self):
        """A gateway that has served one small request, so that nothing is left to load."""
        limits = {"upstream_transfers": STALLED, "stalled_reader_seconds": 600}
        relay = GatewayRelay(
            self._site, "initiating", self._upstream, self._rsyslog, self._core, limits=limits
        )
        self._fetch(relay, generator.SMALL, 1)
        relay.settle(1)
        relay.reset_peak()
        return relay, relay.megabytes()

    def _fetch(self, relay, kind, count, **options):
        connection = relay.connect()
        connection.get_repeated(f"{kind}.{count}", self._parts[kind], count, CLOSING, **options)
        connection.close()

    def _slices(self, gigabytes):
        return int(gigabytes * 1e9 / len(self._parts[generator.SLICES])) + 1

    def _growth(self, gigabytes, **options):
        relay, before = self._fresh()
        self._fetch(relay, generator.SLICES, self._slices(gigabytes), **options)
        relay.settle(1)
        growth = relay.megabytes("VmHWM") - before
        relay.process.kill()
        return growth

    def memory(self):
        relay, idle = self._fresh()
        relay.process.kill()
        yield Result("Memory when idle", f"{idle:.0f} MB")
        began = []

        def slowly(position):
            began[:] = began or [time.monotonic()]
            time.sleep(max(began[0] + position / 100e6 - time.monotonic(), 0))

        slow = self._growth(2, pace=slowly)
        yield Result("Growth for a 2 GB study, read at 100 MB/s", f"{slow:.1f} MB")
        two, twenty = self._growth(2), self._growth(20)
        figure = f"{two:.1f} MB; {twenty:.1f} MB"
        yield Result("Growth for a 2 GB study; for 20 GB", figure)

    def stalled(self):
        relay, before = self._fresh()
        connections = []
        for _ in range(STALLED):
            connections.append(relay.connect())
            connections[-1].ask(f"{generator.SLICES}.{self._slices(2)}")
            connections[-1].socket.recv(1)
        wait_for(lambda: relay.at_rest(1), 300)
        each = (relay.megabytes() - before) / STALLED
        assert "outcome=broken" not in relay.process.log, "not all transfers stayed open"
        for connection in connections:
            connection.close()
        relay.process.kill()
        yield Result(f"Memory for each of {STALLED:,} stalled transfers", f"{each:.2f} MB")

    def proportion(self):
        relay, _ = self._fresh()

        def cpu_for(count):
            before = relay.cpu_seconds()
            self._fetch(relay, generator.SMALL, count)
            relay.settle(1)
            return relay.cpu_seconds() - before

        few, many = median(cpu_for(10_000) for _ in range(3)), cpu_for(100_000)
        relay.process.kill()
        figure = f"{few:.1f} s; {many:.1f} s"
        yield Result("CPU for 10,000 instances of 40 kB; for 100,000", figure)

    def responsiveness(self):
        relay, _ = self._fresh()
        connection, expected, waits = relay.connect(), self._parts[generator.SMALL] + CLOSING, []
        # In a process of its own, so that the two readers do not wait for each other's interpreter.
        url = f"https://localhost:{relay.port}{relay.base}/studies/{generator.SLICES}.{self._slices(4)}"
        tls = self._site.tls("viewer.test")
        identity = ["--cert", tls["certificate"], "--key", tls["key"], "--cacert", tls["trust"]]
        command = ["curl", "-4", "--noproxy", "*", "-sSf", "-o", "/dev/null", *identity, url]
        download = self._site.run(Process(command, self._site.folder / "curl.log"))
        while download.running:
            began = time.perf_counter()
            connection.get(f"{generator.SMALL}.1", expected)
            waits.append((time.perf_counter() - began) * 1000)
            time.sleep(0.005)
        assert download.wait() == 0, download.log
        connection.close()
        relay.process.kill()
        slowest = quantiles(waits, n=100)[-1]
        figure = f"{median(waits):.1f} ms; {slowest:.1f} ms"
        name = "A 40 kB request beside a bulk transfer: median; 99th percentile"
        yield Result(name, figure)
