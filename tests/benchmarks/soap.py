"""One large series across the SOAP bridge in each direction, against the plain relay of the same series."""

import re
import time
from statistics import median
from xml.etree import ElementTree

from tests.benchmarks import archive, generator
from tests.benchmarks.bodies import CLOSING
from tests.benchmarks.relays import LOCATION, GatewayRelay
from tests.benchmarks.scale import Result
from tests.benchmarks.series import Series, number_of, uid_of
from tests.cli.support import xcwado
from tests.support.processes import wait_for
from xcwado.backends.base import InstanceRef
from xcwado.dicom.syntaxes import EXPLICIT
from xcwado.xds.soap.names import RAD_69, RS, SUCCESS, XDS, XOP
from xcwado.xds.soap.retrieve_request import request_body

_SOAP_PATH = "/rad-69"


def by_wado_rs(connection, series, count):
    """Yields the number and the bytes of each instance. `count` is 1 or all of them."""
    connection.ask(series.path if count > 1 else f"{series.path}/instances/{uid_of(0)}")
    for _, payload in connection.parts():
        yield number_of(re.search(rb"2\.999\.5\.\d+", payload)[0].decode()), payload


def by_rad_69(connection, series, count):
    documents = [
        InstanceRef("", LOCATION, series.study, series.uid, uid_of(number)) for number in range(count)
    ]
    body = "".join(request_body(documents, [EXPLICIT]))
    request = archive.root_part(RAD_69.action, "<a:MessageID>urn:oid:2.999</a:MessageID>", body) + CLOSING
    connection.post(_SOAP_PATH, archive.MTOM_TYPE, request)
    parts = connection.parts()
    root = ElementTree.fromstring(next(parts)[1])
    assert root.find(f".//{{{RS}}}RegistryResponse").get("status") == SUCCESS, "not every instance came"
    listed = {
        found.find(f".//{{{XOP}}}Include").get("href"): found.findtext(f"{{{XDS}}}DocumentUniqueId")
        for found in root.iter(f"{{{XDS}}}DocumentResponse")
    }
    for headers, payload in parts:
        yield number_of(listed["cid:" + re.search(r"(?i)content-id: *<(.*)>", headers)[1]]), payload


def check(instances, series, count):
    numbers = []
    for number, payload in instances:
        assert payload == series.instance(number), "the bytes differ"
        numbers.append(number)
    assert sorted(numbers) == list(range(count)), "the instances differ"


class Way:
    """A new gateway that has served one instance, and a way to ask it."""

    def __init__(self, name, relay, ask, series):
        self.name, self.relay, self._ask, self._series = name, relay, ask, series
        self._fetch(1)
        relay.reset_peak()
        self._idle = relay.megabytes()

    def _fetch(self, count):
        connection, began = self.relay.connect(), time.perf_counter()
        check(self._ask(connection, self._series, count), self._series, count)
        seconds = time.perf_counter() - began
        connection.close()
        self.relay.settle(1)
        return seconds

    def measure(self):
        """The gateway's CPU time and the time that passed, for the whole series."""
        before = self.relay.cpu_seconds()
        seconds = self._fetch(self._series.count)
        wait_for(lambda: self.relay.at_rest(0.2))  # a staged file is removed after the answer has left
        return self.relay.cpu_seconds() - before, seconds

    def growth(self):
        return self.relay.megabytes("VmHWM") - self._idle


def _manifests(site, series):
    headers, folder = site.folder / "series-headers", site.folder / "series-manifests"
    headers.mkdir()
    for number in range(series.count):
        (headers / f"{number}.dcm").write_bytes(series.header(number))
    written = xcwado("manifest", headers, "--location", LOCATION, "--out", folder)
    assert written.returncode == 0, written
    return str(folder)


def ways(site, rsyslog, core, size):
    """The series, and the ways to get it. The first is the plain relay."""
    series, origin = Series(size), generator.start(site, archive, size)
    soap = {"protocol": "rad-69", "manifests": _manifests(site, series)}

    def way(name, ask, source=None):
        listener = {"soap_path": _SOAP_PATH}
        relay = GatewayRelay(site, "initiating", origin, rsyslog, core, listener=listener, source=source)
        return Way(name, relay, ask, series)

    return series, [
        way("WADO-RS from WADO-RS", by_wado_rs),
        way("RAD-69 from WADO-RS, staged", by_rad_69),
        way("WADO-RS from RAD-69, by a manifest", by_wado_rs, soap),
        way("RAD-69 from RAD-69, streamed", by_rad_69, soap),
    ]


def results(site, rsyslog, core, rounds, size=2_000_000_000):
    """Times are medians of rounds in which the ways take turns. Growth is the peak of all rounds."""
    series, compared = ways(site, rsyslog, core, size)
    taken = [[way.measure() for way in compared] for _ in range(rounds)]
    medians = [tuple(map(median, zip(*figures, strict=True))) for figures in zip(*taken, strict=True)]
    for way, (cpu, seconds) in zip(compared, medians, strict=True):
        name, growth, ratio = f"{size / 1e9:g} GB, {way.name}", way.growth(), medians[0][0] / cpu
        way.relay.process.kill()
        cost = f"{cpu / series.bytes * 1e9:.2f} CPU s per GB, {series.bytes / seconds / 1e6:,.0f} MB/s"
        if way is compared[0]:
            yield Result(f"{name}: the plain relay", cost)
            continue
        yield Result(f"{name}: growth", f"{growth:.1f} MB")
        figure = f"{ratio:.2f} ({cost})"
        yield Result(f"{name}: work per CPU second, against the plain relay", figure)
