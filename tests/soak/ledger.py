"""All that a campaign saw. No I/O."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.soak.observe import Entry, Usage
from tests.soak.plan import CLIENT_FAULTS, LOOKUP_FAULTS, SOURCE_FAULTS
from tests.soak.routes import GATEWAYS, WITH_WORKERS, Route

TICK_SECONDS = 0.001  # a record's time is cut to this
NOTICE_SECONDS = 2  # for a busy gateway to notice a disturbance, its end, or a timer that is due
EVENTS = (
    "rsyslog: stopped",
    "rsyslog: killed",
    "reload: applied",
    "reload: refused",
    *(f"{name}: disk full" for name in GATEWAYS.values()),
    *(f"{GATEWAYS[c]}: {event}" for event in ("spool full", "worker killed") for c in WITH_WORKERS),
)


class Window(NamedTuple):
    """The time of a disturbance."""

    kind: str  # "kill", "spool", "disk", "trust" or "repository"
    community: str
    began: float
    ended: float

    def overlaps(self, began, ended):
        return began <= self.ended and self.began <= ended


class Survivor(NamedTuple):
    """A process that lived through the whole campaign."""

    name: str
    pid: int
    warm: Usage
    final: Usage


@dataclass
class Ledger:
    routes: tuple[Route, ...]
    listeners: dict[int, str] = field(default_factory=dict)  # each port's gateway
    seen: list = field(default_factory=list)
    struck: dict[str, str] = field(default_factory=dict)  # the source's faults, by request id
    lookups: int = 0  # requests for which a gateway asked the archive whose the images are
    records: list[Entry] = field(default_factory=list)
    duplicates: int = 0
    windows: list[Window] = field(default_factory=list)
    events: Counter = field(default_factory=Counter)  # disturbances whose effect was observed
    survivors: list[Survivor] = field(default_factory=list)
    logs: str = ""
    seconds: float = 0
    cpu_seconds: float = 0

    def killed_at(self, draft):
        """When the process that left this draft had been killed."""
        kills = (w for w in self.windows if (w.kind, w.community) == ("kill", draft.community))
        return min((kill.ended for kill in kills if kill.ended >= draft.time), default=-math.inf)

    def faults(self):
        """How often each kind of fault really occurred."""
        source, client = Counter(self.struck.values()), Counter(seen.fault for seen in self.seen)
        counts = {f"source: {kind}": source[kind] for kind in (*SOURCE_FAULTS, *LOOKUP_FAULTS)}
        counts |= {f"client: {kind}": client[kind] for kind in CLIENT_FAULTS}
        counts |= {kind: self.events[kind] for kind in EVENTS}
        for community in WITH_WORKERS:
            cut = {r.id for r in self.records if r.community == community and r.interrupted}
            counts[f"{GATEWAYS[community]}: transfers in a killed worker"] = len(cut)
        return counts
