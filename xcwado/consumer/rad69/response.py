"""Reading a RAD-69 response: its documents go to files, and its errors and warnings become text. Blocking."""

from collections.abc import Callable, Container

from xcwado.backends.base import FailureKind
from xcwado.config.settings import Limits
from xcwado.consumer.client import StreamedReply
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.rad69.batches import Absence, BatchFailed
from xcwado.consumer.rad69.fault import describe_fault
from xcwado.consumer.unpacking import PartFiles, Unpacker
from xcwado.text import printable
from xcwado.xds.soap.envelope import EnvelopeReader, SoapFault
from xcwado.xds.soap.mtom import MessageReader
from xcwado.xds.soap.retrieve_response import NO_SYNTAX, RetrieveResponseReader, is_warning

_MAX_NOTES = 100  # warnings, and errors that name no requested instance, of one response
# A peer that has reached its limit of documents may say any of these of the rest.
_MAY_PASS = (FailureKind.SOURCE_ERROR, FailureKind.OUT_OF_RESOURCES, FailureKind.BUSY)


class QuotingResponseReader(RetrieveResponseReader):
    """A RetrieveResponseReader that also keeps the peer's own words, which a gateway must not pass on.

    `quotable` returns what may be shown of a peer's text. `on_body` is called before any document is read.
    """

    def __init__(
        self,
        requested: Container[str],
        files: PartFiles,
        quotable: Callable[[str], str],
        on_body: Callable[[], None],
    ) -> None:
        super().__init__(requested, files)
        self.errors_by_uid: dict[str, str] = {}
        self.other_errors: dict[str, None] = {}
        self.warning_lines: dict[str, None] = {}
        self._quotable, self._on_body = quotable, on_body

    def element_started(self, path: list[str], attributes: dict[str, str]) -> None:
        if len(path) == 1:
            self._on_body()
        super().element_started(path, attributes)
        if path[-1] != "registryerror":
            return
        code, context = (attributes.get(name, "").strip() for name in ("errorCode", "codeContext"))
        named = self.documents_named(attributes)
        code, context = self._quotable(printable(code, 64)), self._quotable(printable(context, 200))
        text = (code or "an error with no code") + (f" ({context})" if context else "")
        if is_warning(attributes):
            _note(self.warning_lines, f"instance {named[0]}: {text}" if len(set(named)) == 1 else text)
        elif named:
            self.errors_by_uid.update(dict.fromkeys(named, text))
        else:
            _note(self.other_errors, text)

    def absence_of(self, uid: str) -> Absence:
        """Explain an instance that did not come, and that the response does not claim to hold."""
        failure = self.failure_of(uid)
        final = failure.kind not in _MAY_PASS or failure == NO_SYNTAX
        return Absence(self.errors_by_uid.get(uid) or next(iter(self.other_errors), failure.text), final)


def _note(lines: dict[str, None], text: str) -> None:
    lines[text if len(lines) < _MAX_NOTES else "the response has further warnings or errors"] = None


class SoapUnpacker(Unpacker):
    """The Unpacker of a RAD-69 response, MTOM or plain. Some peers send even a fault with a status of 200.

    Each document is known by its own DICOM header, so the order and the labels of the parts do not matter.
    `server` is what messages call the peer.
    """

    def __init__(
        self,
        files: PartFiles,
        reply: StreamedReply,
        requested: Container[str],
        message_id: str,
        server: str,
        limits: Limits,
    ) -> None:
        super().__init__(files, reply.gzipped)
        self.response = QuotingResponseReader(requested, files, reply.quotable, self._check_addressing)
        self._quotable, self._message_id, self._server = reply.quotable, message_id, server
        self._envelope = EnvelopeReader(self.response, limits)
        content_type = reply.header("Content-Type").encode("latin-1")
        try:
            self._message = MessageReader(content_type, self._envelope, files, limits)
        except SoapFault as fault:
            raise self._unreadable("malformed", fault) from None

    def take(self, data: bytes) -> None:
        try:
            self._feed(data, last=False)
        except SoapFault as fault:
            raise self._unreadable("malformed", fault) from None

    def check_whole(self, framed: bool) -> None:
        """XML and multipart both show their own end, so HTTP need not."""
        try:
            self._feed(b"", last=True)
            self.response.finish()
        except SoapFault as fault:
            raise self._unreadable("not whole", fault) from None

    def close(self) -> None:
        self._envelope.close()

    def _feed(self, data: bytes, last: bool) -> None:
        self._message.feed(data, last)
        if self._message.root_ended and self._envelope.fault:
            raise self._refusal()

    def _check_addressing(self) -> None:
        if self._envelope.addressing.relates_to not in ("", self._message_id):
            raise TransferFailed("the reply answers another request")

    def _unreadable(self, what: str, fault: SoapFault) -> TransferFailed:
        if self._envelope.fault:
            return self._refusal()
        return TransferFailed(f"the reply is {what}: {fault.cause}")

    def _refusal(self) -> TransferFailed:
        kind = TransferFailed if self._envelope.blames_envelope else BatchFailed
        return kind(f"{self._server} answered 200 ({describe_fault(self._envelope, self._quotable)})")
