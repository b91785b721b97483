"""What every backend takes and gives."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, Protocol
from urllib.parse import parse_qsl

from xcwado.audit.events import Party
from xcwado.dicom.header import Header, Patient
from xcwado.dicomweb.media import MediaType, parse_media_type, preferences
from xcwado.dicomweb.uri import Target
from xcwado.dicomweb.warnings import ReplyWarning, WarningKind, incomplete
from xcwado.manifests.model import Listing
from xcwado.net.http1 import Fields
from xcwado.refusal import Refusal


class FailureKind(Enum):
    """Why an instance did not come. Each protocol's front has its own codes for these."""

    UNKNOWN_INSTANCE = auto()
    UNKNOWN_LOCATION = auto()
    UNKNOWN_COMMUNITY = auto()
    MISSING_COMMUNITY = auto()
    UNAVAILABLE_COMMUNITY = auto()
    SOURCE_ERROR = auto()
    BUSY = auto()
    OUT_OF_RESOURCES = auto()


class InstanceFailure(NamedTuple):
    """The reason why one instance did not come. The text is ours, and names no inner address."""

    kind: FailureKind
    text: str
    status: int = 502  # for the same over WADO-RS


ABSENT = InstanceFailure(FailureKind.UNKNOWN_INSTANCE, "the source does not have it", 404)


class InstanceRef(NamedTuple):
    """One instance that is asked for."""

    community: str  # a bare OID; empty if the request has none
    location: str
    study: str
    series: str
    instance: str


NOT_FOUND = "the source does not have this resource"


@dataclass
class BatchRequest:
    """Instances that are asked for in one request, as only a SOAP peer can be. The reply has what came.

    The backend fills in the rest: `promised` before its reply starts, if it knows by then.
    """

    documents: Sequence[InstanceRef]  # no two with the same SOP Instance UID
    syntaxes: Sequence[str]
    promised: set[str] | None = None
    failures: dict[str, InstanceFailure] = field(default_factory=dict)


@dataclass
class SearchBookmark:
    """Where a backend that counts its matches from the first keeps its place, from one batch to the next."""

    place: object = None


class Retrieval(NamedTuple):
    """One request for images, whatever front it came through."""

    target: Target
    fields: Fields  # the caller's headers; a backend passes on only those it has reason to
    request_id: str
    via: tuple[str, ...]  # the gateways so far, this one last
    only: Listing | None = None  # what is published; for a backend that can select, nothing else exists
    published: Mapping[str, Listing] | None = None  # the same for a search, by study
    batch: BatchRequest | None = None  # in place of the target's resource
    link: str = ""  # the upstream's own URL for this bulk data, from a sealed link
    bookmark: SearchBookmark | None = None  # searches that share one differ only in `limit` and `offset`

    @property
    def parameters(self) -> dict[str, list[str]]:
        """The query that a source gets, decoded, with names in lower case. A "+" is not a space here."""
        parameters: dict[str, list[str]] = {}
        query = self.target.source_query.decode().replace("+", "%2B")
        for name, value in parse_qsl(query, keep_blank_values=True):
            parameters.setdefault(name.lower(), []).append(value)
        return parameters

    @property
    def accepted_types(self) -> list[MediaType]:
        """From the Accept header and the `accept` parameter, best first."""
        return preferences(self.fields.get(b"accept", []), self.parameters.get("accept", []))


class ReplyContent(NamedTuple):
    """Some of the instances that a reply is made from."""

    patient: Patient | None
    sop_class: str
    instances: int  # 0 if that is not known
    inferred: bool = False  # the patient is from another answer of the upstream than this reply's body
    shown: tuple[str, str] | None = None  # the series and instance that a thumbnail is of, if known


class HeaderObserver(Protocol):
    """What a backend gives its sink, to learn from the headers that the sink reads anyway."""

    def saw(self, header: Header) -> None: ...

    def saw_all(self) -> None:
        """The reply was whole."""


class BackendHead(NamedTuple):
    """The start of a backend's reply. Its warnings are in `warnings`, whatever `fields` has."""

    status: int
    fields: Fields
    length: int | None = None
    framed: bool = True  # False: the body ends when the connection does, whole or not
    warnings: Sequence[ReplyWarning] = ()
    contents: Sequence[ReplyContent] = ()  # never empty for a reply that has no headers to name its patients
    observer: HeaderObserver | None = None
    # Gives the URL of the metadata that now passes, for its links. In a merged reply that changes.
    source_url: Callable[[], str] | None = None

    @property
    def content_type(self) -> bytes:
        return self.fields.get(b"content-type", [b""])[0]

    @property
    def media(self) -> MediaType:
        return parse_media_type(self.content_type.decode("latin-1"))

    @property
    def incomplete(self) -> bool:
        """Whether something that was asked for may be missing."""
        return any(warning.kind is WarningKind.INCOMPLETE for warning in self.warnings)

    def with_warnings(self, reasons: Iterable[ReplyWarning]) -> "BackendHead":
        """The same head, with these warnings before its own."""
        return self._replace(warnings=tuple(dict.fromkeys([*reasons, *self.warnings])))


class Sink(Protocol):
    """Gets `reply_started` and then data, or `reply_failed` at any point.

    Nothing follows `last`, a failure, or the stream's `stopProducing`.
    """

    def reply_started(self, head: BackendHead) -> None: ...

    def reply_data(self, data: bytes, last: bool) -> None: ...

    def reply_failed(self, refusal: Refusal) -> None: ...


class Stream(Protocol):
    """A push producer that calls its sink only after `start`. Pausing stops it within one chunk."""

    def start(self) -> None: ...

    def pauseProducing(self) -> None: ...

    def resumeProducing(self) -> None: ...

    def stopProducing(self) -> None: ...


Opener = Callable[[Retrieval, Sink], Stream]


class Backend(Protocol):
    party: Party | None  # None if the images are this node's own
    transaction: str
    hosts: tuple[str, ...]  # never to be shown to a caller

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream: ...

    def close(self) -> None:
        """It is no longer configured. Transfers in progress go on."""


SOME_INSTANCES = incomplete("The source sent only some of the instances")


def own_head(status: int, content_type: str, warnings: Iterable[ReplyWarning] = ()) -> BackendHead:
    fields = {b"content-type": [content_type.encode("latin-1")]}
    return BackendHead(status, fields, warnings=tuple(dict.fromkeys(warnings)))
