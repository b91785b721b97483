"""What can be learnt of running gateways from outside: their log, their admin listener, /proc and rsyslog."""

import contextlib
import http.client
import re
from pathlib import Path
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from tests.support.audit import Message

TRANSFERRED, ALERT = "110104", "110113"
INTERRUPTED = "the gateway stopped during this transfer"
_MESSAGE_START = b"<85>1 "


def worker_pids(log):
    """The latest process of each lane."""
    return {lane: int(pid) for lane, pid in re.findall(r"(worker-\d+): started as process (\d+)", log)}


def admin(port, path):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", path)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


def metric(gateway, name, **labels):
    """The sum of the samples of xcwado_`name` that have these labels."""
    return sum(
        sample.value
        for family in text_string_to_metric_families(admin(gateway.ports["admin"], "/metrics")[1])
        for sample in family.samples
        if sample.name == f"xcwado_{name}" and sample.labels.items() >= labels.items()
    )


class Usage(NamedTuple):
    memory: int  # resident, in bytes
    descriptors: int

    @classmethod
    def of(cls, pid):
        kibibytes = re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]
        return cls(int(kibibytes) * 1024, sum(1 for _ in Path(f"/proc/{pid}/fd").iterdir()))


class Entry(NamedTuple):
    """A record of a transfer."""

    id: str
    community: str
    patient: str
    study: str
    outcome: int = 0
    instances: int = 0
    description: str = ""
    address: str = ""
    pid: int = 0


def entries(rsyslog):
    found = []
    for line in rsyslog.lines():
        # A killed rsyslog can leave the beginning of a message, to which its successor appends.
        line = line[line.rindex(_MESSAGE_START) :]
        if f'<EventID csd-code="{TRANSFERRED}"'.encode() in line:
            m = Message(line)
            community, count = m.site.removeprefix("urn:oid:"), sum(m.counts.values())
            facts = (m.patient, m.study, m.outcome, count, m.description, m.address, int(line.split()[4]))
            found.append(Entry(m.details["RequestID"], community, *facts))
    return found
