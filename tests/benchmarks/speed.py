"""The loads on which the relays are compared."""

import time
from statistics import median
from typing import NamedTuple

from tests.benchmarks.client import run_load


class Load(NamedTuple):
    name: str
    study: str
    connections: int
    requests: int
    target: float  # work per CPU second, against the better peer


LOADS = (
    Load("One series of 500 CT slices", "1", 1, 4, 1.0),
    Load("530 kB instances, 8 connections", "2", 8, 1600, 0.7),
    Load("40 kB instances, 8 connections", "3", 8, 8000, 0.3),
)


class Figures(NamedTuple):
    megabytes_per_second: float
    cpu_per_gigabyte: float
    cpu_per_request: float
    first_byte: float
    peak_megabytes: float


def first_byte(relay, study, expected, requests):
    """The median, on one warm connection with nothing else going on."""
    connection = relay.connect()
    connection.get(study, expected)
    seconds = median(connection.get(study, expected) for _ in range(requests))
    connection.close()
    relay.settle(requests + 1)
    return seconds


def measure(relay, load, expected):
    connections = [relay.connect() for _ in range(load.connections)]
    run_load(connections, load.study, expected, len(connections))
    relay.settle(len(connections))
    relay.reset_peak()
    cpu, began = relay.cpu_seconds(), time.perf_counter()
    run_load(connections, load.study, expected, load.requests)
    seconds = time.perf_counter() - began
    relay.settle(load.requests)
    cpu, size = relay.cpu_seconds() - cpu, load.requests * len(expected)
    peak = relay.megabytes("VmHWM")
    for connection in connections:
        connection.close()
    waited = first_byte(relay, load.study, expected, max(load.requests // 40, 1))
    return Figures(size / seconds / 1e6, cpu / size * 1e9, cpu / load.requests, waited, peak)


def compare(relays, load, expected, rounds):
    """Medians by relay. The relays take turns within each round, so that drift hits them alike."""
    taken = [[measure(relay, load, expected) for relay in relays] for _ in range(rounds)]
    return {
        relay.name: Figures(*map(median, zip(*figures, strict=True)))
        for relay, figures in zip(relays, zip(*taken, strict=True), strict=True)
    }
