"""Records to store and send."""

from xcwado.audit.events import Access, Origin, Party, Record, Subject, Transfer

ORIGIN = Origin("gateway-1", "2.999.1", "gateway.test", 4242)
ACCESS = Access(
    "request-1",
    Party("CN=viewer.test", "127.0.0.1", "sha256:00"),
    Party("https://gateway.test/wado", "gateway.test"),
    "2.999.2",
    "2.999.2.1",
    "1.2.3",
)


def record(patient="P1", outcome=0, **keys):
    keys = {"access": ACCESS, "patient": Subject(patient), "counts": (("1.2", 3),)} | keys
    return Record(1_800_000_000.25, ORIGIN, Transfer(outcome=outcome, **keys))
