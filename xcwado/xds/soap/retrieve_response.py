"""The RetrieveDocumentSetResponse, which answers RAD-69, RAD-75 and ITI-43, read and written."""

import binascii
import re
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping

from xcwado.backends.base import ABSENT, FailureKind, InstanceFailure, InstanceRef
from xcwado.dicom.header import Header
from xcwado.dicomweb.multipart import PartHandler
from xcwado.text import escaped
from xcwado.xds.soap import names
from xcwado.xds.soap.envelope import SoapFault
from xcwado.xds.soap.retrieve_request import check_include, identifier_elements

_ROOT = "retrievedocumentsetresponse"
_ENTRY = [_ROOT, "documentresponse"]
_CONTENT = [*_ENTRY, "document"]
_IDENTIFIER = [*_ENTRY, "documentuniqueid"]
# A warning's code is the peer's own text. It is passed on only if it cannot be a URL, an IP address or a
# dotted name.
_PLAIN_CODE = re.compile(r"[\w-]{1,64}\Z|urn(?::[\w-]{1,32}){2,8}\Z", re.ASCII)
_MAX_WARNINGS = 8  # different codes, for one document
_WORD = re.compile(r"[\w-]+(?:\.[\w-]+)*")


NO_SYNTAX = InstanceFailure(
    FailureKind.SOURCE_ERROR, "the source cannot supply it in any listed transfer syntax", 406
)
UNEXPLAINED = InstanceFailure(FailureKind.SOURCE_ERROR, "the peer sent neither it nor an error")
_FAILED = InstanceFailure(FailureKind.SOURCE_ERROR, "the peer reported an error")
# A peer's error text may name its hosts, so only its code is used. Any other code counts as `_FAILED`.
_FAILURES_BY_CODE = {
    **dict.fromkeys((names.ERROR_CODES[ABSENT.kind], "XDSMissingDocument", "XDSIUnknownIdsUid"), ABSENT),
    "urn:dicom:wado:0007": NO_SYNTAX,
    **{
        names.ERROR_CODES[kind]: InstanceFailure(kind, text, status)
        for kind, text, status in (
            (FailureKind.UNKNOWN_LOCATION, "the peer knows no such repository", 404),
            (FailureKind.UNKNOWN_COMMUNITY, "the peer knows no such community", 404),
            (FailureKind.MISSING_COMMUNITY, "the peer found no homeCommunityId", 502),
            (FailureKind.UNAVAILABLE_COMMUNITY, "the peer cannot reach that community", 502),
            (FailureKind.BUSY, "the peer is busy, or cannot supply it for now", 503),
            (FailureKind.OUT_OF_RESOURCES, "the peer is out of resources", 503),
        )
    },
}


def _failure_for(code: str, context: str) -> InstanceFailure:
    about_syntax = "transfersyntax" in context.lower().replace(" ", "")  # XDS has no code for this
    return _FAILURES_BY_CODE.get(code) or (NO_SYNTAX if about_syntax else _FAILED)


def is_warning(error: Mapping[str, str]) -> bool:
    """Whether the RegistryError with these attributes has the severity Warning."""
    return error.get("severity", "").strip().lower().endswith("warning")


def mismatch(header: Header, wanted: InstanceRef, syntaxes: Container[str]) -> InstanceFailure | None:
    """Return why an instance that came with the wanted UID must not be passed on, or None if it may be."""
    # Many sources look an instance up by its own UID alone, and the audit record must name the true study.
    if header.study not in ("", wanted.study):
        return ABSENT
    return None if header.transfer_syntax in syntaxes else NO_SYNTAX


class RetrieveResponseReader:
    """The `BodyHandler` for a RetrieveDocumentSetResponse, which collects its status, list and errors.

    Only the `requested` document UIDs are remembered. A document that is inline as base64 is decoded as it
    arrives, and goes to `inline` as a part with no headers. The codes of warnings are added to `warnings`, as
    `BatchRequest` describes it. Call `finish` after the envelope's end: it raises `SoapFault` if there was no
    status.
    """

    def __init__(
        self, requested: Container[str], inline: PartHandler, warnings: dict[str, list[str]] | None = None
    ) -> None:
        self.warnings = {} if warnings is None else warnings
        self.status = ""  # Success, PartialSuccess or Failure, under whichever prefix
        self.listed: set[str] = set()  # the requested UIDs that have a DocumentResponse
        self.failures: dict[str, InstanceFailure] = {}  # by UID
        self.general_failure: InstanceFailure | None = None  # the first error that names no document
        self.has_inline = False
        self._requested = requested
        self._document_id = ""
        self._inline = inline
        self._base64: bytes | None = None  # undecoded digits; None outside an inline document
        self._padded = False

    def element_started(self, path: list[str], attributes: dict[str, str]) -> None:
        check_include(path, attributes)
        if path[0] != _ROOT:
            raise SoapFault("the body is not a RetrieveDocumentSetResponse")
        if path[-1] == "registryresponse":
            self.status = attributes.get("status", "").strip().rpartition(":")[2]
        elif path[-1] == "registryerror":
            self._registry_error(attributes)
        elif path == _ENTRY:
            self._document_id = ""

    def documents_named(self, error: Mapping[str, str]) -> list[str]:
        """The requested UIDs in a RegistryError. On RAD-75 its location is the community, and not one."""
        words = [error.get("location", "").strip(), *_WORD.findall(error.get("codeContext", ""))]
        return [word for word in words if word in self._requested]

    def _registry_error(self, attributes: dict[str, str]) -> None:
        context = attributes.get("codeContext", "")
        code = attributes.get("errorCode", "").strip()
        named = self.documents_named(attributes)
        if is_warning(attributes):
            self._warning(code if _PLAIN_CODE.match(code) else names.ERROR_CODES[_FAILED.kind], named or [""])
        elif named:
            self.failures.update(dict.fromkeys(named, _failure_for(code, context)))
        else:
            self.general_failure = self.general_failure or _failure_for(code, context)

    def _warning(self, code: str, instances: Iterable[str]) -> None:
        for instance in instances:
            codes = self.warnings.setdefault(instance, [])
            if code not in codes and len(codes) < _MAX_WARNINGS:
                codes.append(code)

    def consume_text(self, path: list[str], text: str) -> bool:
        if path != _CONTENT:
            return False
        digits = text.encode().translate(None, b" \t\r\n")
        if not digits:
            return False
        if self._base64 is None:
            self._base64, self._padded, self.has_inline = b"", False, True
            self._inline.part_began(())
        digits = self._base64 + digits
        decodable = len(digits) - len(digits) % 4
        try:
            if self._padded:
                raise binascii.Error
            data = binascii.a2b_base64(memoryview(digits)[:decodable], strict_mode=True)
        except binascii.Error:
            raise SoapFault("a Document is not valid base64") from None
        self._base64, self._padded = digits[decodable:], digits.endswith(b"=", 0, decodable)
        self._inline.part_data(data, 0, len(data))
        return True

    def element_ended(self, path: list[str], text: str) -> None:
        if path == _IDENTIFIER:
            self._document_id = text
        elif path == _ENTRY and self._document_id in self._requested:
            self.listed.add(self._document_id)
        elif path == _CONTENT and self._base64 is not None:
            if self._base64:
                raise SoapFault("a Document's base64 is cut short")
            self._base64 = None
            self._inline.part_ended()

    def finish(self) -> None:
        if not self.status:
            raise SoapFault("the body has no RegistryResponse with a status")

    @property
    def may_mean_too_many(self) -> bool:
        """Whether the peer may have refused the request for naming too many documents.

        XDS has no code for that, so it is assumed of any Failure whose codes give no other reason.
        """
        failures = {*self.failures.values(), self.general_failure or _FAILED}
        return self.status == "Failure" and all(
            each == _FAILED or each.kind is FailureKind.OUT_OF_RESOURCES for each in failures
        )

    def failure_of(self, instance: str) -> InstanceFailure:
        """Return the best explanation for an instance that did not come: `UNEXPLAINED` if there is none."""
        return self.failures.get(instance) or self.general_failure or UNEXPLAINED


def _registry_error(severity: str, code: str, context: str, location: str) -> str:
    where = location and f' location="{escaped(location)}"'
    what = f'errorCode="{code}" severity="{severity}" codeContext="{escaped(context)}"'
    return f"<rs:RegistryError {what}{where}/>"


def response_body(
    sent: Iterable[tuple[InstanceRef, str]],
    failures: Mapping[InstanceRef, InstanceFailure],
    any_sent: bool,
    location_of: Callable[[str], str],
    warnings: Collection[tuple[str, str]] = (),
) -> Iterator[str]:
    """Yield the content of a response's Body.

    `sent` pairs each instance with the Content-ID of its attachment. `warnings` pairs an instance's UID,
    which may be empty, with a code; they do not change the status. `location_of` gives the `location` of a
    RegistryError from such a UID.
    """
    status = names.SUCCESS if not failures else names.PARTIAL_SUCCESS if any_sent else names.FAILURE
    yield f'<x:RetrieveDocumentSetResponse xmlns:x="{names.XDS}" xmlns:xop="{names.XOP}">'
    yield f'<rs:RegistryResponse xmlns:rs="{names.RS}" status="{status}">'
    if failures or warnings:
        yield f'<rs:RegistryErrorList highestSeverity="{names.ERROR if failures else names.WARNING}">'
        for document, failure in failures.items():
            code, uid = names.ERROR_CODES[failure.kind], document.instance
            context = f"instance {uid} is not sent: {failure.text}"
            yield _registry_error(names.ERROR, code, context, location_of(uid))
        for uid, code in warnings:
            context = f"the peer gave a warning{uid and ' about instance '}{uid}"
            yield _registry_error(names.WARNING, code, context, location_of(uid))
        yield "</rs:RegistryErrorList>"
    yield "</rs:RegistryResponse>"
    for document, content_id in sent:
        identifiers = identifier_elements(document.community, document.location, document.instance)
        yield (
            f"<x:DocumentResponse>{identifiers}<x:mimeType>application/dicom</x:mimeType>"
            f'<x:Document><xop:Include href="cid:{content_id}"/></x:Document></x:DocumentResponse>'
        )
    yield "</x:RetrieveDocumentSetResponse>"
