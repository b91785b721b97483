"""The WS-Addressing 1.0 headers of a received message, and their reader."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from msgspec import Struct

from xcwado.xds.soap.names import ANONYMOUS, NONE, WSA
from xcwado.xds.soap.reference_parameters import Namespaces, ParameterCopier, UnfitParameter

MAX_TEXT = 4096  # characters; the envelope's reader cuts an element's text there

_SINGLE = ("Action", "MessageID", "To", "From", "ReplyTo", "FaultTo")
HEADERS = {f"{WSA} {name}": name for name in (*_SINGLE, "RelatesTo")}
_TEXT_FIELDS = {"Action": "action", "MessageID": "message_id", "RelatesTo": "relates_to"}
_ENDPOINT_FIELDS = {"ReplyTo": "reply_to", "FaultTo": "fault_to"}
_ADDRESS, _PARAMETERS = f"{WSA} Address", f"{WSA} ReferenceParameters"
_REPLY = f"{WSA}/reply"


class Endpoint(Struct, frozen=True):
    """An endpoint reference: where a message goes, and the header blocks that it must carry, as XML.

    Accepted requests are stored with these values, so a field is never renamed.
    """

    address: str = ANONYMOUS
    parameters: str = ""

    @property
    def is_url(self) -> bool:
        """Whether a message must be posted to it, and is neither returned on the connection nor discarded."""
        return self.address not in (ANONYMOUS, NONE)


class InvalidHeader(NamedTuple):
    """What is wrong with an addressing header. `code` is the subcode below InvalidAddressingHeader."""

    header: str
    code: str
    cause: str


@dataclass
class Addressing:
    """The WS-Addressing headers of a received message. One that is absent or invalid keeps its default."""

    action: str = ""
    message_id: str = ""
    relates_to: str = ""
    reply_to: Endpoint = Endpoint()  # noqa: RUF009 - it is frozen
    fault_to: Endpoint | None = None
    invalid: InvalidHeader | None = None  # the first one

    @property
    def fault_endpoint(self) -> Endpoint:
        return self.fault_to or self.reply_to


class AddressingReader:
    """A reader of the elements inside an envelope's Header, which fills in `addressing`.

    It raises nothing, so that the fault for one header can use the others. `path` is the names from the
    header block down to the element. `in_scope` returns the namespaces of the element that is starting.
    """

    def __init__(self, addressing: Addressing, in_scope: Callable[[], Namespaces]) -> None:
        self._addressing, self._in_scope = addressing, in_scope
        self._seen: set[str] = set()
        self._header = ""  # the local name of the open block; empty if the block is passed over
        self._address: str | None = None
        self._copier = ParameterCopier()

    def block_started(self, name: str, attributes: dict[str, str], is_ours: bool) -> None:
        """`is_ours` is false for a block that is meant for another SOAP role."""
        header = self._header = HEADERS.get(name, "") if is_ours else ""
        if header == "RelatesTo" and attributes.get("RelationshipType", _REPLY).strip() != _REPLY:
            self._header = ""
        elif header in _SINGLE and header in self._seen:
            self._reject("InvalidCardinality", f"the header wsa:{header} is given twice")
        elif header in _ENDPOINT_FIELDS:
            self._address, self._copier = None, ParameterCopier()
        self._seen.add(header)

    def element_started(self, path: Sequence[str], attributes: dict[str, str], declared: Namespaces) -> None:
        """For an element inside a block."""
        if self._is_parameter(path):
            namespaces = self._in_scope() if len(path) == 3 else declared
            self._copy(self._copier.element_started, path[-1], attributes, namespaces)

    def characters(self, path: Sequence[str], text: str) -> None:
        if self._is_parameter(path):
            self._copy(self._copier.characters, text)

    def element_ended(self, path: Sequence[str], text: str) -> None:
        """For a block too."""
        header = self._header
        if self._is_parameter(path):
            self._copy(self._copier.element_ended)
        elif len(path) == 1 and header in _TEXT_FIELDS:
            setattr(self._addressing, _TEXT_FIELDS[header], text)
        elif len(path) == 1 and header in _ENDPOINT_FIELDS:
            self._endpoint_ended()
        elif header in _ENDPOINT_FIELDS and list(path[1:]) == [_ADDRESS]:
            if self._address is not None:
                self._reject("InvalidEPR", f"wsa:{header} has two addresses")
            self._address = text

    def _endpoint_ended(self) -> None:
        header, address = self._header, self._address
        if address is None:
            self._reject("MissingAddressInEPR", f"wsa:{header} has no Address")
        elif len(address) >= MAX_TEXT:
            self._reject("InvalidAddress", f"the {header} address has {MAX_TEXT} characters or more")
        else:
            endpoint = Endpoint(address or ANONYMOUS, self._copier.blocks)
            setattr(self._addressing, _ENDPOINT_FIELDS[header], endpoint)

    def _is_parameter(self, path: Sequence[str]) -> bool:
        return self._header in _ENDPOINT_FIELDS and len(path) > 2 and path[1] == _PARAMETERS

    def _copy(self, step: Callable[..., None], *arguments: object) -> None:
        try:
            step(*arguments)
        except UnfitParameter as error:
            self._reject("InvalidEPR", f"in wsa:{self._header}, {error}")

    def _reject(self, code: str, cause: str) -> None:
        """Note the problem, and pass over the rest of the block."""
        self._addressing.invalid = self._addressing.invalid or InvalidHeader(self._header, code, cause)
        self._header = ""
