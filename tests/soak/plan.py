"""What a seed decides: each retrieval, and how its source and its client behave."""

import re
from typing import NamedTuple

from tests.soak.studies import BOUNDARY, CLOSING, study

STUDIES = 200
# Per cent of the retrievals.
SOURCE_FAULTS = {"pause": 2, "stall": 1, "cut": 4, "reset": 3, "truncate": 2}
CLIENT_FAULTS = {"vanish": 4, "trickle": 3}
SOURCE_CUTS = frozenset(SOURCE_FAULTS) - {"pause"}  # after these the rest never comes


class Plan(NamedTuple):
    id: str
    study: int = 1
    fault: str = ""
    at: int = 0  # the offset in the body at which the fault strikes
    framing: str = "chunked"  # the source's; or "length", or "close"
    reconnect: bool = False


def draw(generator, request_id):
    faults = SOURCE_FAULTS | CLIENT_FAULTS
    (fault,) = generator.choices(["", *faults], [100 - sum(faults.values()), *faults.values()])
    number = generator.randrange(STUDIES)
    (framing,) = generator.choices(("chunked", "length", "close"), (12, 7, 1))
    at = 0
    if fault:
        body = study(number).body
        parts = [found.start() for found in re.finditer(b"--" + BOUNDARY, body)]
        places = [
            generator.randrange(1, parts[-1]),
            generator.randrange(1, parts[-1]),
            generator.choice(parts[1:]),  # between two instances, or just before the closing delimiter
            generator.choice(parts[:-1]) + generator.randrange(700),  # in or near a DICOM header
        ]
        if framing == "chunked" and fault in ("cut", "reset"):
            places.append(body.index(CLOSING) + len(CLOSING))  # all is there but the last chunk
        at = generator.choice(places)
    return Plan(request_id, number, fault, at, framing, reconnect=generator.random() < 0.1)
