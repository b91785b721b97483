"""Audit events: what happened, before it is encoded for any repository.

The spool stores these values as JSON, by field name and `tag`. Stored records must keep opening: a field may
be added with a default, but never renamed or given another meaning.
"""

from typing import Literal

from msgspec import Struct

# EventOutcomeIndicator, DICOM PS3.15 A.5.1.
SUCCESS = 0
MINOR_FAILURE = 4
SERIOUS_FAILURE = 8


class _Value(Struct, frozen=True, omit_defaults=True, gc=False):
    """The base of every stored value. A field that has its default is not stored."""


class Party(_Value, frozen=True):
    """A node or a service that takes part in a transaction."""

    id: str  # a certificate's subject, or a service's URL
    address: str = ""  # an IP address or a host name
    fingerprint: str = ""


class AuditedPatient(_Value, frozen=True):
    """A patient, with the fields of `dicom.header.Patient` in the same order."""

    id: str = ""
    issuer: str = ""
    universal_id: str = ""
    universal_id_type: str = ""
    name: str = ""


class Code(_Value, frozen=True):
    """A coded value, such as a purpose of use."""

    code: str
    system: str = ""
    meaning: str = ""


class User(_Value, frozen=True):
    """The user whom a verified access token names (IUA)."""

    subject: str
    issuer: str
    audience: str  # that one of the token's audiences which matched
    name: str = ""
    purposes: tuple[Code, ...] = ()  # purposes of use


class Access(_Value, frozen=True):
    """The facts of one request: who asked for what, and through whom."""

    request_id: str
    requester: Party
    gateway: Party
    community: str  # the community that holds the study
    location: str
    study: str
    series: str = ""
    instance: str = ""
    resource: str = "instances"
    requesting_community: str = ""
    upstream: Party | None = None
    transaction: str = "RAD-160"  # between requester and gateway
    upstream_transaction: str = ""
    transferred: bool = True  # sends a "DICOM Instances Transferred" message
    accessed: bool = False  # sends a "DICOM Instances Accessed" message, if there is an upstream
    user: User | None = None
    reply_to: str = ""  # the URL that an asynchronous answer is posted to


class TransferEvent(_Value, frozen=True, tag="transfer"):
    """What one request disclosed of one patient, which may be nothing."""

    access: Access
    outcome: int
    description: str = ""
    patient: AuditedPatient | None = None
    inferred: bool = False  # the patient was not read from the bytes that left
    counts: tuple[tuple[str, int], ...] = ()  # by SOP class, "" if unknown; a cut instance counts
    requests: int = 1  # more if several small ones are folded into this
    since: float = 0  # when the first of those began


class QueryEvent(_Value, frozen=True, tag="query"):
    """A search that this node answered. WIA asks for a record of the query alone, not of its results."""

    access: Access
    outcome: int
    name: str  # the kind of search, such as SearchForStudies
    text: str
    description: str = ""
    patient: AuditedPatient | None = None  # if the search names one


class LookupEvent(_Value, frozen=True, tag="lookup"):
    """A query that this node or a command made, or a manifest that it fetched from a repository."""

    transaction: str
    asker: Party
    server: Party
    outcome: int
    name: str  # the query's id, or the document's unique id
    query: str = ""  # empty for a fetch
    description: str = ""
    patient: AuditedPatient | None = None
    repository: str = ""
    community: str = ""
    request_id: str = ""
    user: User | None = None


class ActivityEvent(_Value, frozen=True, tag="activity"):
    """The start or the stop of the service (Application Activity)."""

    change: Literal["start", "stop"]
    user: str = ""  # the account that runs the service


AlertKind = Literal["authentication", "authorization", "configuration", "recording"]


class SecurityAlert(_Value, frozen=True, tag="alert"):
    """A failed authentication, a refused request, a change of configuration, or a gap in the records."""

    kind: AlertKind
    outcome: int
    description: str
    peer: Party | None = None  # None if the alert concerns this node
    request_id: str = ""
    user: User | None = None


class LogUsedEvent(_Value, frozen=True, tag="log-use"):
    """A reading of the spool by a person (Audit Log Used)."""

    user: str
    uri: str
    description: str = ""


Event = TransferEvent | QueryEvent | LookupEvent | ActivityEvent | SecurityAlert | LogUsedEvent


class Origin(_Value, frozen=True):
    """The process that makes a record."""

    source_id: str
    community: str
    host: str
    pid: int


class Record(_Value, frozen=True):
    """An event with its time and origin: the unit that the spool stores and delivers."""

    time: float
    origin: Origin
    event: Event
