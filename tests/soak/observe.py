"""What can be learnt of running gateways from outside: their log, their admin listener, /proc and rsyslog."""

import contextlib
import hashlib
import http.client
import re
import sys
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from tests.support.audit import Message

ACCESSED, TRANSFERRED, IMPORT, QUERY, ALERT = "110103", "110104", "110107", "110112", "110113"
INTERRUPTED = "the gateway stopped"  # how the record of a killed process begins
_MESSAGE_START = b"<85>1 "


def worker_pids(log):
    """The latest process of each lane."""
    return {
        partition: int(pid) for partition, pid in re.findall(r"(worker-\d+): started as process (\d+)", log)
    }


def admin(port, path):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", path)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


def metric(gateway, name, **labels):
    """The sum of the samples of xcwado_`name` that have these labels."""
    lines = admin(gateway.ports["admin"], "/metrics")[1].splitlines(keepends=True)
    text = "".join(line for line in lines if line.startswith(f"xcwado_{name}"))  # parsing all is slow
    return sum(
        sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
        if sample.name == f"xcwado_{name}" and sample.labels.items() >= labels.items()
    )


class Usage(NamedTuple):
    memory: int  # resident, in bytes
    descriptors: int
    index_descriptors: int = 0  # apart from those, since a folder's index is opened as threads need it

    @classmethod
    def of(cls, pid):
        kibibytes = re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]
        targets = []
        for descriptor in Path(f"/proc/{pid}/fd").iterdir():
            with contextlib.suppress(FileNotFoundError):
                targets.append(descriptor.readlink().name)
        of_indexes = sum(".sqlite3" in target for target in targets)
        return cls(int(kibibytes) * 1024, len(targets) - of_indexes, of_indexes)


class Entry(NamedTuple):
    """An audit record."""

    id: str  # of the request; in a folded record, of the first
    community: str
    patient: str
    study: str
    outcome: int = 0
    instances: int = 0
    description: str = ""
    address: str = ""
    pid: int = 0
    event: str = TRANSFERRED
    type: str = ""
    name: str = ""  # the patient's
    series: str = ""
    instance: str = ""
    resource: str = "instances"  # in a folded record, several
    requests: int = 1
    since: float = 0  # when the first of them came
    time: float = 0
    peer: str = ""  # of an alert: the URL that the gateway called, or its caller's address

    @property
    def interrupted(self):
        """Whether it is a draft that a killed process left."""
        return self.description.startswith(INTERRUPTED)

    @property
    def resources(self):
        return frozenset(self.resource.split(","))


def _entry(line):
    m = Message(line)
    time = m.xml.find("EventIdentification").get("EventDateTime")
    others = m.xml.findall("ActiveParticipant")[1:] if m.event == ALERT else []
    entry = Entry(
        m.details.get("RequestID", ""),
        m.site.removeprefix("urn:oid:"),
        m.patient,
        m.study,
        m.outcome,
        sum(m.counts.values()),
        m.description,
        m.address,
        int(line.split(None, 5)[4]),
        m.event,
        m.type,
        m.patient_name,
        m.details.get("SeriesInstanceUID", ""),
        m.details.get("SOPInstanceUID", ""),
        m.details.get("Resource", ""),
        int(m.details.get("Requests", 1)),
        datetime.fromisoformat(m.details.get("FirstRequestTime", time)).timestamp(),
        datetime.fromisoformat(time).timestamp(),
        others[0].get("UserID") if others else "",
    )
    return Entry(*(sys.intern(value) if isinstance(value, str) else value for value in entry))


def _messages(rsyslog):
    if rsyslog.records_file.exists():
        with rsyslog.records_file.open("rb") as file:
            # A killed rsyslog can leave the beginning of a message, to which its successor appends.
            yield from (line[line.rindex(_MESSAGE_START) :] for line in file if line.endswith(b"\n"))


def entries(rsyslog):
    """The records of transfers so far."""
    return [entry for entry in map(_entry, _messages(rsyslog)) if entry.event == TRANSFERRED]


def distinct_entries(rsyslog):
    """Every record once, and the number of messages that were duplicates."""
    found, count = {}, 0
    for message in _messages(rsyslog):
        count += 1
        if (digest := hashlib.blake2b(message, digest_size=16).digest()) not in found:
            found[digest] = _entry(message)
    return list(found.values()), count - len(found)
