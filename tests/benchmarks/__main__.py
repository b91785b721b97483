import argparse
import os
import resource
import sys
from collections import ChainMap
from functools import partial

from twisted.trial.unittest import SkipTest

from tests.benchmarks import relays, report, scale, soap, speed
from tests.support.peers import Rsyslog
from tests.support.processes import Site

SOAP = "soap"


def progress(text):
    print(text, file=sys.stderr, flush=True)


def run(site, rounds, only):
    """`only` names some of the loads, and then the second table has at most the SOAP rows."""
    core, others = relays.cores()
    os.sched_setaffinity(0, others)  # which the origin, rsyslog and the client inherit
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    rsyslog = site.run(Rsyslog(site))
    bridged = partial(soap.results, site, rsyslog, core, rounds)
    if only and set(only) == {SOAP}:
        return {}, report.scale_table(bridged())
    served = {load: load.bodies() for name, load in speed.LOADS.items() if not only or name in only}
    origin = relays.static_origin(site, dict(ChainMap(*served.values())))
    upstream = f"https://127.0.0.1:{origin.port}"
    gateways = [
        relays.GatewayRelay(site, role, upstream, rsyslog, core) for role in ("responding", "initiating")
    ]
    rivals = [relays.nginx(site, origin, core), relays.haproxy(site, origin, core), *gateways]
    compared = {}
    for load, bodies in served.items():
        progress(load.name)
        compared[load] = speed.compare(rivals, load, bodies, rounds)
    if only:
        second = f"\n\n{report.scale_table(bridged())}" if SOAP in only else ""
        return compared, report.speed_table(compared) + second
    progress(report.speed_table(compared))
    small = served[speed.LOADS["small"]]
    direct, relayed = (speed.first_byte(relay, small, 1000) for relay in (origin, gateways[1]))
    added = (relayed - direct) * 1000
    results = [scale.Result("Added to the first byte, on a warm connection", f"{added:.2f} ms")]
    for relay in rivals:
        relay.process.kill()
    alone = scale.Scale(site, rsyslog, core)
    for measure in (alone.memory, alone.stalled, alone.proportion, alone.responsiveness, bridged):
        for result in measure():
            progress(f"{result.name}: {result.figure}")
            results.append(result)
    return compared, f"{report.speed_table(compared)}\n\n{report.scale_table(results)}"


def main():
    parser = argparse.ArgumentParser(prog="make bench")
    parser.add_argument("--rounds", type=int, default=3)
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--loads", nargs="+", choices=[*speed.LOADS, SOAP], help="only these")
    either.add_argument(
        "--write", action="store_true", help="put the figures into docs/development/performance.md"
    )
    options = parser.parse_args()
    try:
        with Site() as site:
            compared, tables = run(site, options.rounds, options.loads)
    except SkipTest as absent:
        sys.exit(str(absent))
    print(tables)
    if options.write:
        report.write_docs(compared, tables)


if __name__ == "__main__":
    main()
