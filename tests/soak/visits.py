"""What a seed decides. A visit is the requests that one client makes, one after another, about one study."""

import itertools
import random
import re

from tests.soak.archive import BOUNDARY, reply_to
from tests.soak.plan import CLIENT_FAULTS, LOOKUP_FAULTS, SOURCE_FAULTS, Plan
from tests.soak.routes import FOLDER, HEADERLESS, LEVELS, METADATA, PICTURES, ROUTES
from tests.soak.studies import study

_VIEWERS = 0.15  # of the visits, where the route allows them
_WEIGHTS = dict.fromkeys(LEVELS, 1) | {"instances": 4, "rendered": 2, "soap": 2}


class Visits:
    def __init__(self, seed, routes=ROUTES):
        self._generator, self._routes = random.Random(seed), routes
        self._ids = (f"soak-{seed}-{number:06}" for number in itertools.count())

    def tour(self):
        """Every route with every kind of request at every level, and no fault."""
        return [
            self._visit(route, [form], faulty=False) for route in self._routes for form in sorted(route.forms)
        ]

    def draw(self):
        generator = self._generator
        (route,) = generator.choices(self._routes, [route.share for route in self._routes])
        if ("frames", "instance") in route.forms and generator.random() < _VIEWERS:
            opening = [("thumbnail", generator.choice(("study", "series"))), ("metadata", "series")]
            return self._visit(route, opening + [("frames", "instance")] * generator.randint(2, 4))
        forms = sorted(route.forms)
        weights = [_WEIGHTS[kind] / len(LEVELS[kind]) for kind, _ in forms]
        return self._visit(route, generator.choices(forms, weights))

    def _visit(self, route, forms, faulty=True):
        number = self._generator.choice(route.studies)
        if route.front == "xds" and forms[0][0] != "search":  # it serves only what a search has found
            forms = [("search", "study"), *forms]
        plans = [self._request(route, number, *form) for form in forms]
        return [self._with_fault(plan) for plan in plans] if faulty else plans

    def _request(self, route, number, kind, level):
        generator = self._generator
        instance, frames = generator.choice(study(number).instances), []
        if kind == "frames" or ((kind, level) == ("rendered", "instance") and generator.random() < 0.5):
            count = min(generator.choice((1, 1, 3)) if kind == "frames" else 1, instance.frames)
            frames = generator.sample(range(1, instance.frames + 1), count)
        return Plan(
            next(self._ids),
            number,
            framing=generator.choices(("chunked", "length", "close"), (12, 7, 1))[0],
            reconnect=generator.random() < 0.05,
            route=route,
            kind=kind,
            series=instance.series if level != "study" else "",
            instance=instance.uid if level == "instance" else "",
            frames=tuple(frames),
            gzip=kind in (*METADATA, "search") and generator.random() < 0.5,
        )

    def _with_fault(self, plan):
        faults = _possible_faults(plan)
        (fault,) = self._generator.choices(["", *faults], [100 - sum(faults.values()), *faults.values()])
        return plan._replace(fault=fault, at=self._place(plan, fault)) if fault else plan

    def _place(self, plan, fault):
        generator = self._generator
        body = reply_to(plan.path, xml=plan.kind == "metadata-xml").body
        places = [generator.randrange(1, len(body)), generator.randrange(1, len(body))]
        if parts := [found.start() for found in re.finditer(b"--" + BOUNDARY, body)]:
            places.append(generator.choice(parts[1:]))  # between two parts, or before the closing delimiter
            places.append(generator.choice(parts[:-1]) + generator.randrange(1, 900))  # in or near a header
        if plan.framing == "chunked" and fault in ("cut", "reset"):
            places.append(len(body))  # all is there but the last chunk
        return min(generator.choice(places), len(body))


def _possible_faults(plan):
    route = plan.route
    if route.front == "xds" and plan.kind == "search":
        return {}  # the rest of the visit needs it
    faults = dict(CLIENT_FAULTS)
    if route.location == FOLDER:
        return faults
    faults |= SOURCE_FAULTS
    if route.front == "dicomweb":
        del faults["stall"]  # near is patient with its upstreams, since it has to outwait the others
    if plan.kind in PICTURES and not route.soap_after and (plan.kind, plan.level) != ("rendered", "series"):
        del faults["truncate"]  # nothing shows that a lone picture in a whole HTTP message lacks its end
    if plan.kind in HEADERLESS and plan.instance and not route.soap_after:
        faults |= LOOKUP_FAULTS
    return faults
