"""A RetrieveDocumentSetResponse, which answers RAD-69, RAD-75 and ITI-43, read and written."""

import binascii
import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping

from xcwado.backends.base import ABSENT, FailureKind, InstanceFailure, InstanceRef
from xcwado.dicomweb.multipart import PartHandler
from xcwado.text import escaped
from xcwado.xds.soap import names
from xcwado.xds.soap.envelope import SoapFault
from xcwado.xds.soap.retrieve_request import check_include, identifiers

_ROOT = "retrievedocumentsetresponse"
_ENTRY = [_ROOT, "documentresponse"]
_CONTENT = [*_ENTRY, "document"]
_IDENTIFIER = [*_ENTRY, "documentuniqueid"]
_WORD = re.compile(r"[\w-]+(?:\.[\w-]+)*")


NO_SYNTAX = InstanceFailure(
    FailureKind.SOURCE_ERROR, "the source cannot supply it in any listed transfer syntax", 406
)
UNEXPLAINED = InstanceFailure(FailureKind.SOURCE_ERROR, "the peer sent neither it nor an error")
_FAILED = InstanceFailure(FailureKind.SOURCE_ERROR, "the peer reported an error")
# A peer's own words may name its hosts, so only its code is passed on. The codes are an open set.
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
    about_syntax = "transfersyntax" in context.lower().replace(" ", "")  # which has no code of its own
    return _FAILURES_BY_CODE.get(code) or (NO_SYNTAX if about_syntax else _FAILED)


class RetrieveResponseReader:
    """A BodyHandler. Documents that are inline go to `inline`, as parts with no headers, as they arrive."""

    def __init__(self, asked: Container[str], inline: PartHandler) -> None:
        self.status = ""  # Success, PartialSuccess or Failure, under whichever prefix
        self.listed: set[str] = set()  # of those that were asked for
        self.failures: dict[str, InstanceFailure] = {}
        self.general_failure: InstanceFailure | None = None  # the first that names no document
        self.has_inline = False
        self._asked = asked
        self._current = ""
        self._inline = inline
        self._base64: bytes | None = None  # not yet decoded, of an inline document that has begun
        self._padded = False

    def opened(self, path: list[str], attributes: dict[str, str]) -> None:
        check_include(path, attributes)
        if path[0] != _ROOT:
            raise SoapFault("the body is not a RetrieveDocumentSetResponse")
        if path[-1] == "registryresponse":
            self.status = attributes.get("status", "").strip().rpartition(":")[2]
        elif path[-1] == "registryerror" and not attributes.get("severity", "").strip().endswith("Warning"):
            self._error(attributes)
        elif path == _ENTRY:
            self._current = ""

    def _error(self, attributes: dict[str, str]) -> None:
        context = attributes.get("codeContext", "")
        failure = _failure_for(attributes.get("errorCode", "").strip(), context)
        # On RAD-75 the location is the community, so the document is named only in the context, if at all.
        words = [attributes.get("location", "").strip(), *_WORD.findall(context)]
        if named := [word for word in words if word in self._asked]:
            self.failures.update(dict.fromkeys(named, failure))
        else:
            self.general_failure = self.general_failure or failure

    def takes(self, path: list[str], text: str) -> bool:
        if path != _CONTENT:
            return False
        digits = text.encode().translate(None, b" \t\r\n")
        if not digits:
            return False
        if self._base64 is None:
            self._base64, self._padded, self.has_inline = b"", False, True
            self._inline.part_began(())
        digits = self._base64 + digits
        whole = len(digits) - len(digits) % 4
        try:
            if self._padded:
                raise binascii.Error
            data = binascii.a2b_base64(memoryview(digits)[:whole], strict_mode=True)
        except binascii.Error:
            raise SoapFault("a Document is not valid base64") from None
        self._base64, self._padded = digits[whole:], digits.endswith(b"=", 0, whole)
        self._inline.part_data(data, 0, len(data))
        return True

    def closed(self, path: list[str], text: str) -> None:
        if path == _IDENTIFIER:
            self._current = text
        elif path == _ENTRY and self._current in self._asked:
            self.listed.add(self._current)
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
        """Whether all has failed, with no code that gives another reason. There is none for this one."""
        failures = {*self.failures.values(), self.general_failure or _FAILED}
        return self.status == "Failure" and all(
            each == _FAILED or each.kind is FailureKind.OUT_OF_RESOURCES for each in failures
        )

    def failure_of(self, instance: str) -> InstanceFailure:
        return self.failures.get(instance) or self.general_failure or UNEXPLAINED


def response_body(
    sent: Iterable[tuple[InstanceRef, str]],
    failures: Mapping[InstanceRef, InstanceFailure],
    any_sent: bool,
    location_of: Callable[[InstanceRef], str],
) -> Iterator[str]:
    """Each of `sent` has the Content-ID of its attachment."""
    status = names.SUCCESS if not failures else names.PARTIAL_SUCCESS if any_sent else names.FAILURE
    yield f'<x:RetrieveDocumentSetResponse xmlns:x="{names.XDS}" xmlns:xop="{names.XOP}">'
    yield f'<rs:RegistryResponse xmlns:rs="{names.RS}" status="{status}">'
    if failures:
        yield f'<rs:RegistryErrorList highestSeverity="{names.ERROR}">'
        for document, failure in failures.items():
            yield (
                f'<rs:RegistryError errorCode="{names.ERROR_CODES[failure.kind]}" severity="{names.ERROR}" '
                f'codeContext="{escaped(f"instance {document.instance} is not sent: {failure.text}")}" '
                f'location="{escaped(location_of(document))}"/>'
            )
        yield "</rs:RegistryErrorList>"
    yield "</rs:RegistryResponse>"
    for document, content_id in sent:
        yield (
            f"<x:DocumentResponse>{identifiers(document)}<x:mimeType>application/dicom</x:mimeType>"
            f'<x:Document><xop:Include href="cid:{content_id}"/></x:Document></x:DocumentResponse>'
        )
    yield "</x:RetrieveDocumentSetResponse>"
