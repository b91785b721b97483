"""The protocols that every backend implements, and the values that pass through them.

A front turns a caller's request into a `Retrieval`, and calls `backend.stream(retrieval, sink)`. Whatever
protocol the backend speaks to its upstream, the `Stream` gives the `Sink` a DICOMweb reply: a `BackendHead`,
and then the body in chunks.

A Backend:
- runs on the reactor, and never blocks it;
- does not call the sink from `stream`, and reports every failure through the sink, as a `Refusal`;
- keeps its upstream's address out of every cause and warning, since those reach the caller.

A Stream:
- calls the sink only after `start`: `reply_started` once, and then `reply_data` until `last` is true;
- may call `reply_failed` instead at any point. Unless it is stopped, it always ends in one of these two ways;
- calls nothing after `last`, after a failure, or after `stopProducing`;
- stops within one chunk when it is paused, so that no body is ever held whole in memory.

A Sink:
- may pause, resume or stop the stream at any time, even from inside one of its own methods;
- stops the stream if it loses interest before the end.

Who names the patient: nothing leaves the node until the audit record of its patient exists. DICOM instances
and metadata name their own patients, and the gateway reads those from the body. Frames, bulk data and
pictures do not, so the backend must name them in `BackendHead.contents`.

How to say that something is missing: a reply that lacks anything must never look whole. If the backend knows
at the start, it adds a warning of the kind INCOMPLETE to the head, and the status is 206 (a search keeps its
200). Code decides by the kind of a warning, never by its text. If the backend finds out later, it calls
`reply_failed` in place of the last chunk, and the caller sees a broken transfer.
"""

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


class Backend(Protocol):
    """A source of DICOMweb replies: an archive, another community's gateway, a folder, or a wrapper."""

    party: Party | None  # the upstream, as audit records name it; None if the images are this node's own
    transaction: str  # the IHE transaction that it uses, such as "RAD-107"
    hosts: tuple[str, ...]  # the upstream's host names, which must never be shown to a caller

    def stream(self, retrieval: "Retrieval", sink: "Sink") -> "Stream":
        """Make the stream that will answer `retrieval`, without starting it."""

    def close(self) -> None:
        """Called when the backend is no longer configured. Transfers in progress must go on."""


class Stream(Protocol):
    """One reply on its way to a Sink. It is a Twisted push producer with a `start` method."""

    def start(self) -> None:
        """Called once. The sink may be called, and the reply may even end, before this returns."""

    def pauseProducing(self) -> None:
        """Send at most one more chunk until resumed. It may be called before `start`."""

    def resumeProducing(self) -> None: ...

    def stopProducing(self) -> None:
        """Release everything, and never call the sink again. It may be called again, or after the end."""


class Sink(Protocol):
    """The receiver of one reply."""

    def reply_started(self, head: "BackendHead") -> None:
        """Called at most once, before any data."""

    def reply_data(self, data: bytes, last: bool) -> None:
        """The next chunk of the body, which may be empty. `last` says that the body has ended."""

    def reply_failed(self, refusal: Refusal) -> None:
        """The reply has failed, before or after it started."""


class Retrieval(NamedTuple):
    """One request to a backend, for images or for a search, whichever front it came through."""

    target: Target
    fields: Fields  # the caller's headers; a backend forwards only those that it has a reason to
    request_id: str
    via: tuple[str, ...]  # the pseudonyms of the gateways so far, this one last
    # The published instances of the target. Pictures and bulk data must be made from these alone.
    # A backend that can select (a folder) ignores all others in every reply.
    only: Listing | None = None
    # The same for a search, by study. A look-up in it may block, so it is for threads only.
    published: Mapping[str, Listing] | None = None
    batch: "BatchRequest | None" = None  # the instances to fetch, in place of the target's resource
    link: str = ""  # the upstream's own URL for this bulk data, from a sealed link
    bookmark: "SearchBookmark | None" = None  # searches that share one differ only in `limit` and `offset`

    @property
    def parameters(self) -> dict[str, list[str]]:
        """The decoded query that a source gets, with names in lower case. A "+" is not a space."""
        parameters: dict[str, list[str]] = {}
        query = self.target.source_query.decode().replace("+", "%2B")
        for name, value in parse_qsl(query, keep_blank_values=True):
            parameters.setdefault(name.lower(), []).append(value)
        return parameters

    @property
    def accepted_types(self) -> list[MediaType]:
        """The media types from the Accept header and the `accept` parameter, best first."""
        return preferences(self.fields.get(b"accept", []), self.parameters.get("accept", []))


# Anything with the signature of `Backend.stream`.
Opener = Callable[[Retrieval, Sink], Stream]


class BackendHead(NamedTuple):
    """The status and headers of a backend's reply, and what else is known before its body.

    Only `warnings` counts as its warnings. A Warning header in `fields` is ignored.
    """

    status: int
    fields: Fields
    length: int | None = None  # of the body, if it is known
    # False if only the connection's close ends the body, so `last` does not prove it whole.
    framed: bool = True
    warnings: Sequence[ReplyWarning] = ()
    contents: Sequence["ReplyContent"] = ()  # never empty if the body has no headers to name its patients
    observer: "HeaderObserver | None" = None
    # Returns the URL that the metadata now passing came from, to resolve its links. It changes during a
    # merged reply.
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
        """A copy with these warnings before its own, and no repeats. The status is not changed."""
        return self._replace(warnings=tuple(dict.fromkeys([*reasons, *self.warnings])))


def own_head(status: int, content_type: str, warnings: Iterable[ReplyWarning] = ()) -> BackendHead:
    """The head of a reply that this node composes, as opposed to one that it relays."""
    fields = {b"content-type": [content_type.encode("latin-1")]}
    return BackendHead(status, fields, warnings=tuple(dict.fromkeys(warnings)))


SOME_INSTANCES = incomplete("The source sent only some of the instances")


# The cause of a 404. What is absent and what is withheld get the same words.
NOT_FOUND = "the source does not have this resource"


class ReplyContent(NamedTuple):
    """A description of some of the instances that a reply is made from, for its audit record."""

    patient: Patient | None  # None if that is not known
    sop_class: str  # empty if that is not known
    instances: int  # 0 if that is not known
    inferred: bool = False  # the patient was learnt from another reply of the upstream
    shown: tuple[str, str] | None = None  # the series and instance that a thumbnail is of, if known


class HeaderObserver(Protocol):
    """A backend's listener for the DICOM headers of its reply, which the auditor parses anyway."""

    def saw(self, header: Header) -> None:
        """Called with the header of each instance or data set, as it passes."""

    def saw_all(self) -> None:
        """Called at the end, only if the whole reply was delivered."""


@dataclass
class SearchBookmark:
    """Storage in which a backend may keep its position between the batches of one search.

    It spares a backend that can only count matches from the first one from starting again for each batch.
    """

    place: object = None


@dataclass
class BatchRequest:
    """A list of instances to fetch in one request, which only a SOAP backend can serve.

    The reply holds the instances that came. The backend records why each other one did not in `failures`, by
    SOP Instance UID. If it knows before its reply starts which instances will come, it sets `promised` to
    their UIDs. The codes of the peer's warnings go in `warnings`, by UID, or under the empty string if they
    name no instance.
    """

    documents: Sequence["InstanceRef"]  # no two with the same SOP Instance UID
    syntaxes: Sequence[str]  # the acceptable transfer syntaxes
    promised: set[str] | None = None
    failures: dict[str, "InstanceFailure"] = field(default_factory=dict)
    warnings: dict[str, list[str]] = field(default_factory=dict)


class InstanceRef(NamedTuple):
    """The identifiers of one requested instance."""

    community: str  # a bare OID; empty if the request has none
    location: str  # the RetrieveLocationUID
    study: str
    series: str
    instance: str


class FailureKind(Enum):
    """The kinds of reason why an instance did not come. Each front maps them to its protocol's codes."""

    UNKNOWN_INSTANCE = auto()
    UNKNOWN_LOCATION = auto()
    UNKNOWN_COMMUNITY = auto()
    MISSING_COMMUNITY = auto()
    UNAVAILABLE_COMMUNITY = auto()
    SOURCE_ERROR = auto()
    BUSY = auto()
    OUT_OF_RESOURCES = auto()


class InstanceFailure(NamedTuple):
    """The reason why one instance did not come. The text is this node's, and names no inner address."""

    kind: FailureKind
    text: str
    status: int = 502  # the HTTP status for the same failure over WADO-RS


ABSENT = InstanceFailure(FailureKind.UNKNOWN_INSTANCE, "the source does not have it", 404)
