"""Records to store and send."""

from msgspec.structs import replace

from xcwado.audit.events import (
    Access,
    AuditedPatient,
    Code,
    LookupEvent,
    Origin,
    Party,
    QueryEvent,
    Record,
    TransferEvent,
    User,
)

ORIGIN = Origin("gateway-1", "2.999.1", "gateway.test", 4242)
ACCESS = Access(
    "request-1",
    Party("CN=viewer.test", "127.0.0.1", "sha256:00"),
    Party("https://gateway.test/wado", "gateway.test"),
    "2.999.2",
    "2.999.2.1",
    "1.2.3",
)
USER = User(
    "u<1>", "https://idp.test", "gateway", "Zoë", (Code("TREAT", "2.16.840.1.113883.5.8", 'A "cure"'),)
)
SEARCH = Record(
    1_800_000_000.25,
    ORIGIN,
    QueryEvent(
        replace(ACCESS, transaction="RAD-129", user=USER), 0, "SearchForStudies", "/studies?00100020=P1"
    ),
)
LOOKUP = Record(
    1_800_000_000.25,
    ORIGIN,
    LookupEvent(
        "ITI-43",
        ACCESS.gateway,
        Party("https://r.test"),
        0,
        "2.999.8",
        "",
        "",
        AuditedPatient("P1"),
        "7",
        "8",
        "id",
        USER,
    ),
)


def record(patient="P1", outcome=0, **keys):
    keys = {"access": ACCESS, "patient": AuditedPatient(patient), "counts": (("1.2", 3),)} | keys
    return Record(1_800_000_000.25, ORIGIN, TransferEvent(outcome=outcome, **keys))
