"""A ledger as a short table."""

from collections import Counter

from tests.soak.ledger import CHECKS

_EXAMPLES = 3


def _ending(seen):
    if seen.whole:
        return "whole"
    return "visibly broken" if seen.status == 200 else "refused" if seen.status else "no reply"


def table(ledger, found):
    """`found` is the ledger's problems."""
    endings = Counter(map(_ending, ledger.seen))
    distinct = set(ledger.records)
    served = Counter(pid for pid, _ in {(record.pid, record.id) for record in distinct})
    rows = [
        ("retrievals", len(ledger.seen)),
        *((f"  {kind}", endings[kind]) for kind in ("whole", "visibly broken", "refused", "no reply")),
        ("seconds", round(ledger.seconds)),
        ("MB received", sum(seen.size for seen in ledger.seen) // 10**6),
        ("transfer records in rsyslog", len(distinct)),
        ("  and duplicates", len(ledger.records) - len(distinct)),
        *ledger.faults().items(),
    ]
    for name, pid, cold, warm, final in ledger.survivors:
        megabytes = " / ".join(f"{usage.memory / 1e6:.1f}" for usage in (cold, warm, final))
        rows += [(f"{name}: retrievals", served[pid])] if served[pid] else []
        rows.append((f"{name}: MB cold / warm / end", megabytes))
        rows.append((f"{name}: descriptors cold / end", f"{cold.descriptors} / {final.descriptors}"))
    rows += [(name, len(found.get(name, ()))) for name in CHECKS]
    lines = [f"{name:<44}{value:>20}" for name, value in rows]
    lines += [f"\n{name}: {example}" for name, examples in found.items() for example in examples[:_EXAMPLES]]
    return "\n".join([*lines, "FAILED" if found else "PASSED"])
