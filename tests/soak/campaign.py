"""One campaign from start to end: warm up, measure, load and disturb, measure again."""

import contextlib
import itertools
import random
import resource
import time

from tests.soak.disturbances import Disturbances
from tests.soak.ledger import Ledger, Survivor
from tests.soak.load import Load
from tests.soak.observe import Usage, distinct_entries
from tests.soak.rig import Rig
from tests.soak.routes import ROUTES
from tests.soak.visits import Visits
from tests.support.processes import Site, wait_for
from xcwado.node import memory

SHORTEST = 2000
_WARM_UP = 400, 5000  # a fifth of the transfers, within these bounds
_STRETCH = 500  # transfers for each disturbance, in a campaign that is long enough
_QUIET_SECONDS = memory.QUIET_SECONDS + 2  # by then a process has given back what it freed


def _cpu_seconds():
    """Of this process, and of those that it has started and seen end."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def _shuffled_rounds(generator, deck):
    while True:
        yield from generator.sample(deck, len(deck))


def _play(load, disturbances, start, end, stretch):
    """Transfers from `start` to `end`, with a disturbance early in each whole stretch but the last."""
    for mark in range(start, end - 2 * stretch + 1, stretch):
        load.allow(mark + stretch)
        load.await_begun(mark + stretch // 5)
        next(disturbances)()
    load.await_ended(end)


def run(seed, transfers, routes=ROUTES):
    """Makes `transfers` requests; more only if a disturbance is still waiting for its effect after them."""
    ledger, visits = Ledger(routes), Visits(seed, routes)
    warmed = min(max(transfers // 5, _WARM_UP[0]), _WARM_UP[1])
    began, cpu_before = time.monotonic(), _cpu_seconds()
    with Site() as site:
        rig = Rig(site, routes)
        ledger.listeners, pids = rig.listeners, rig.survivors()
        with Load(
            rig, ledger.seen, itertools.chain(visits.tour(), iter(visits.draw, None)), transfers
        ) as load:
            disturbances = Disturbances(rig, ledger, load)
            rounds = _shuffled_rounds(random.Random(seed), disturbances.deck)
            stretch = min(_STRETCH, (transfers - warmed) // (len(disturbances.deck) + 1))
            load.await_ended(warmed)
            disturbances.drop_staged()
            warm = rig.at_rest(pids, _QUIET_SECONDS, delivered=False)
            _play(load, rounds, warmed, transfers, stretch)
        disturbances.drop_staged()
        rig.at_rest(pids, _QUIET_SECONDS, delivered=True)
        # Idle upstream connections are in no metric. If they never close, the judge says so.
        with contextlib.suppress(AssertionError):
            wait_for(lambda: all(Usage.of(pids[n]).descriptors <= warm[n].descriptors for n in pids))
        ledger.survivors = [Survivor(name, pid, warm[name], Usage.of(pid)) for name, pid in pids.items()]
        for gateway in rig.gateways.values():
            assert gateway.stop() == 0, gateway.log
            ledger.logs += gateway.log
        rig.rsyslog.stop()
        ledger.records, ledger.duplicates = distinct_entries(rig.rsyslog)
        ledger.struck, ledger.lookups = dict(rig.source.struck), len(rig.source.looked_up)
    ledger.seconds, ledger.cpu_seconds = time.monotonic() - began, _cpu_seconds() - cpu_before
    return ledger
