"""One campaign from start to end: warm up, measure, load and disturb, measure again."""

import contextlib
import random
import threading
import time
from collections import Counter, deque

from tests.soak.client import Client
from tests.soak.disturbances import Disturbances
from tests.soak.ledger import Ledger, Survivor
from tests.soak.observe import Usage, entries
from tests.soak.plan import draw
from tests.soak.rig import PATIENCE_SECONDS, Rig
from tests.support.processes import Site, wait_for
from xcwado.process import memory

CLIENTS = 16
STRETCH = 200  # retrievals for each disturbance
WARM_UP = 3 * STRETCH
SHORTEST = WARM_UP + 7 * STRETCH  # has every disturbance once
_RETRY_AFTER_SECONDS = 0.3
_QUIET_SECONDS = memory.QUIET_SECONDS + 2  # by then a process has given back what it freed


class Load(contextlib.AbstractContextManager):
    """Clients that take plans from one queue, and add what they see to `seen`."""

    def __init__(self, rig, seen):
        self.waiting = deque()
        self._rig, self._seen = rig, seen
        self._offered = 0
        self._over = threading.Event()
        context = rig.site.ssl_context()
        for _ in range(CLIENTS):
            threading.Thread(target=self._work, args=(Client(rig.url, context),), daemon=True).start()

    def _work(self, client):
        while not self._over.is_set():
            try:
                plan = self.waiting.popleft()
            except IndexError:
                self._over.wait(0.02)
                continue
            seen = client.retrieve(plan)
            self._seen.append(seen)
            if seen.status == 503:
                time.sleep(_RETRY_AFTER_SECONDS)
        client.close()

    def offer(self, plans):
        self._rig.source.plans.update((plan.id, plan) for plan in plans)
        self._offered += len(plans)
        self.waiting.extend(plans)

    def await_started(self, but=0):
        wait_for(lambda: len(self.waiting) <= but, PATIENCE_SECONDS, self._stuck)

    def await_ended(self):
        wait_for(lambda: len(self._seen) == self._offered, PATIENCE_SECONDS, self._stuck)

    def _stuck(self):
        failures = Counter((seen.status, seen.text) for seen in self._seen if not seen.whole).most_common(5)
        logs = "".join(gateway.log[-3000:] for gateway in self._rig.gateways.values())
        return f"{len(self._seen)} of {self._offered} retrievals have ended; failures: {failures}\n{logs}"

    def __exit__(self, *_):
        self._over.set()


def run(seed, retrievals):
    generator, ledger = random.Random(seed), Ledger()
    plans = [draw(generator, f"soak-{seed}-{number:06}") for number in range(retrievals)]
    began = time.monotonic()
    with Site() as site:
        rig = Rig(site)
        pids = rig.survivors()
        cold = rig.at_rest(pids)
        with Load(rig, ledger.seen) as load:
            disturbances = Disturbances(rig, ledger, lambda: bool(load.waiting))
            load.offer(plans[:WARM_UP])
            disturbances.reload()
            load.await_ended()
            warm = rig.at_rest(pids, _QUIET_SECONDS)
            hand = []
            for start in range(WARM_UP, retrievals, STRETCH):
                hand = hand or generator.sample(disturbances.deck, len(disturbances.deck))
                load.offer(plans[start : start + STRETCH])
                load.await_started(but=STRETCH - CLIENTS)
                hand.pop()()
                load.await_started()
            load.await_ended()
        rig.at_rest(pids, _QUIET_SECONDS)
        # Idle upstream connections are in no metric. If they never close, the ledger says so.
        with contextlib.suppress(AssertionError):
            wait_for(lambda: all(Usage.of(pids[n]).descriptors <= cold[n].descriptors for n in pids))
        ledger.survivors = [Survivor(n, pid, cold[n], warm[n], Usage.of(pid)) for n, pid in pids.items()]
        for gateway in rig.gateways.values():
            assert gateway.stop() == 0, gateway.log
            ledger.logs += gateway.log
        ledger.struck, ledger.records = dict(rig.source.struck), entries(rig.rsyslog)
    ledger.seconds = time.monotonic() - began
    return ledger
