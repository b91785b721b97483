"""A ledger as short tables."""

from collections import Counter

from tests.soak.judge import CHECKS
from tests.soak.routes import LEVELS

_EXAMPLES = 3
_ENDINGS = ("whole", "incomplete", "broken", "refused", "no reply")


def _ending(seen):
    if seen.whole:
        return "whole"
    if seen.answered:
        return "incomplete" if seen.framed and seen.admitted else "broken"
    return "refused" if seen.status else "no reply"


def _transfers(ledger):
    """How they ended: by kind, by route, and in all."""
    counts = Counter()
    for seen in ledger.seen:
        counts.update((row, _ending(seen)) for row in (seen.plan.kind, seen.plan.route.name, "all"))
    yield f"{'':<36}" + "".join(f"{heading:>11}" for heading in ("transfers", *_ENDINGS))
    for rows in (LEVELS, [route.name for route in ledger.routes], ["all"]):
        for row in rows:
            numbers = [counts[row, ending] for ending in _ENDINGS]
            yield f"{row:<36}" + "".join(f"{number:>11}" for number in (sum(numbers), *numbers))
        yield ""


def table(ledger, found):
    """`found` is the ledger's problems."""
    rows = [
        ("seconds", round(ledger.seconds)),
        ("CPU seconds, of all processes", round(ledger.cpu_seconds)),
        ("MB received", sum(seen.size for seen in ledger.seen) // 10**6),
        ("transfers that needed a look-up", ledger.lookups),
        ("records in rsyslog", len(ledger.records)),
        ("  of them folded", sum(record.requests > 1 for record in ledger.records)),
        ("  and duplicates", ledger.duplicates),
        *ledger.faults().items(),
    ]
    for name, _, warm, final in ledger.survivors:
        rows.append((f"{name}: MB warm / end", f"{warm.memory / 1e6:.1f} / {final.memory / 1e6:.1f}"))
        rows.append((f"{name}: descriptors warm / end", f"{warm.descriptors} / {final.descriptors}"))
    rows += [(name, len(found.get(name, ()))) for name in CHECKS]
    lines = [*_transfers(ledger), *(f"{name:<48}{value:>16}" for name, value in rows)]
    lines += [f"\n{name}: {example}" for name, examples in found.items() for example in examples[:_EXAMPLES]]
    return "\n".join([*lines, "FAILED" if found else "PASSED"])
