"""The clients of a campaign."""

import contextlib
import threading
import time
from collections import Counter
from dataclasses import replace
from urllib.parse import urlsplit

from tests.soak.server import PATIENCE_SECONDS
from tests.support.processes import wait_for

CLIENTS = 24
_RETRY_AFTER_SECONDS = 0.3


class Load(contextlib.AbstractContextManager):
    """Clients that make the visits of an endless iterator as far as allowed, and add what they see to `seen`.

    The visit that would pass `total` requests is cut there, so that a campaign can end on that number.
    """

    def __init__(self, rig, seen, visits, total):
        self._rig, self._seen, self._visits, self._total = rig, seen, visits, total
        self._changed = threading.Condition()
        self._allowed = self._taken = 0
        self._over = False
        self._errors = []
        for _ in range(CLIENTS):
            threading.Thread(target=self._work, daemon=True).start()

    def _next(self):
        with self._changed:
            self._changed.wait_for(lambda: self._over or self._taken < self._allowed)
            if self._over:
                return None
            visit = next(self._visits)
            if self._taken < self._total:
                visit = visit[: self._total - self._taken]
            self._taken += len(visit)
            return visit

    def _client(self, clients, route):
        """One for each listener, since a handshake costs more than most transfers."""
        url = self._rig.url(route)
        parts = urlsplit(url)
        if parts.port not in clients:
            clients[parts.port] = self._rig.client(url)
        clients[parts.port].path = parts.path
        return clients[parts.port]

    def _work(self):
        clients = {}
        try:
            while visit := self._next():
                client, began = self._client(clients, visit[0].route), time.time()
                for plan in visit:
                    self._rig.source.plans[plan.id] = plan
                    seen = replace(client.retrieve(plan), visit_began=began)
                    self._seen.append(seen)
                    if seen.status == 503:
                        time.sleep(_RETRY_AFTER_SECONDS)
        except Exception as error:  # noqa: BLE001 - the campaign's own thread raises it
            self._errors.append(error)
        finally:
            for client in clients.values():
                client.close()

    def allow(self, requests):
        """Let the clients go on until they have begun this many in all."""
        with self._changed:
            self._allowed = max(self._allowed, requests)
            self._changed.notify_all()

    def go_on(self):
        """Make sure that some requests are about to begin."""
        self.allow(self._taken + CLIENTS // 2)

    def go_on_until(self, condition):
        def check():
            self.go_on()
            return condition()

        self._wait(check)

    def await_begun(self, requests):
        self.allow(requests)
        # In steps, so that only a halt runs out of patience, and not a long campaign.
        while (taken := self._taken) < requests:
            self._wait(lambda: self._taken > taken)

    def await_ended(self, requests):
        self.await_begun(requests)
        self._wait(lambda: len(self._seen) == self._taken >= self._allowed)

    def _wait(self, condition):
        wait_for(lambda: self._errors or condition(), 2 * PATIENCE_SECONDS, self._stuck, every=0.05)
        if self._errors:
            raise self._errors[0]

    def _stuck(self):
        failures = Counter((seen.status, seen.text) for seen in self._seen if not seen.whole).most_common(5)
        logs = "".join(gateway.log[-3000:] for gateway in self._rig.gateways.values())
        return f"{len(self._seen)} of {self._taken} transfers have ended; failures: {failures}\n{logs}"

    def __exit__(self, *_):
        with self._changed:
            self._over = True
            self._changed.notify_all()
