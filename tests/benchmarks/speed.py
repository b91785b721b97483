"""The loads on which the relays are compared."""

import time
from collections.abc import Callable
from statistics import mean, median
from typing import NamedTuple

from tests.benchmarks import bodies
from tests.benchmarks.client import run_load


class Load(NamedTuple):
    name: str
    bodies: Callable[[], dict[str, bytes]]  # by what follows /studies/
    connections: int
    requests: int


def _study(uid, parts):
    return {uid: b"".join(parts) + bodies.CLOSING}


LOADS = {
    "series": Load(
        "One series of 500 CT slices", lambda: _study("1", map(bodies.slice_part, range(500))), 1, 4
    ),
    "large": Load("530 kB instances, 8 connections", lambda: _study("2", [bodies.slice_part()]), 8, 1600),
    "small": Load("40 kB instances, 8 connections", lambda: _study("3", [bodies.small_part()]), 8, 8000),
    "metadata": Load(
        "JSON metadata of 2,000 instances", lambda: {"4/metadata": bodies.metadata("4", range(2000))}, 1, 10
    ),
    "frames": Load("524 kB frames of 200 instances, 6 connections", lambda: bodies.frames("5", 200), 6, 1800),
}


class Figures(NamedTuple):
    megabytes_per_second: float
    cpu_per_gigabyte: float
    cpu_per_request: float
    first_byte: float
    peak_megabytes: float


def first_byte(relay, expected, requests):
    """The median, on one warm connection with nothing else going on."""
    connection, (path, body) = relay.connect(), next(iter(expected.items()))
    connection.get(path, body)
    seconds = median(connection.get(path, body) for _ in range(requests))
    connection.close()
    relay.settle(requests + 1)
    return seconds


def measure(relay, load, served):
    expected = {path: relay.relayed(body) for path, body in served.items()}
    connections = [relay.connect() for _ in range(load.connections)]
    run_load(connections, expected, len(connections))
    relay.settle(len(connections))
    relay.reset_peak()
    cpu, began = relay.cpu_seconds(), time.perf_counter()
    run_load(connections, expected, load.requests)
    seconds = time.perf_counter() - began
    relay.settle(load.requests)
    cpu, size = relay.cpu_seconds() - cpu, load.requests * mean(map(len, served.values()))
    peak = relay.megabytes("VmHWM")
    for connection in connections:
        connection.close()
    waited = first_byte(relay, expected, max(load.requests // 40, 1))
    return Figures(size / seconds / 1e6, cpu / size * 1e9, cpu / load.requests, waited, peak)


def compare(relays, load, served, rounds):
    """Medians by relay. The relays take turns within each round, so that drift hits them alike."""
    taken = [[measure(relay, load, served) for relay in relays] for _ in range(rounds)]
    return {
        relay.name: Figures(*map(median, zip(*figures, strict=True)))
        for relay, figures in zip(relays, zip(*taken, strict=True), strict=True)
    }
