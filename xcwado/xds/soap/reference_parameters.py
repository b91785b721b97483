"""Copying the reference parameters of an endpoint, as the header blocks of a message to that endpoint.

The copy is written from the parser's events and never from the sender's bytes, so it is well-formed whatever
came. Each block declares every namespace that was in scope for it, so a QName in its text or attributes keeps
its meaning.
"""

from collections.abc import Mapping
from itertools import count

from xcwado.text import escaped
from xcwado.xds.soap.names import SOAP, SOAP_11, WSA, XML, XOP

Namespaces = Mapping[str, str]  # URIs by prefix; the default namespace has the empty prefix

MAX_BYTES = 16 * 1024  # for all the blocks of one endpoint
_MARK = f"{WSA} IsReferenceParameter"
# The receiver would take a header in one of these namespaces for this gateway's own word. Each is the start
# of a URI, so that it covers every version.
_RESERVED = (
    SOAP,
    SOAP_11,
    WSA,
    "http://schemas.xmlsoap.org/ws/",  # WS-Addressing and WS-Security before they were standards
    "http://docs.oasis-open.org/wss/",
    "http://docs.oasis-open.org/ws-sx/",
    "http://www.w3.org/2000/09/xmldsig",
    "http://www.w3.org/2001/04/xmlenc",
    "urn:oasis:names:tc:SAML:",
)


class UnfitParameter(Exception):
    """The error for a reference parameter that cannot be sent back. The message quotes none of it."""


class _Scope:
    """The namespaces that are in scope for one element."""

    def __init__(self, namespaces: Namespaces) -> None:
        self.namespaces = namespaces
        self.prefixes = {uri: prefix for prefix, uri in namespaces.items() if prefix} | {XML: "xml"}

    def qname(self, name: str, *, is_element: bool) -> str:
        uri, _, local = name.rpartition(" ")
        if not uri or (is_element and uri == self.namespaces.get("")):
            return local
        return f"{self.prefixes[uri]}:{local}"


class ParameterCopier:
    """A writer of header blocks, which is given the parser's events for the children of ReferenceParameters.

    Names are as expat gives them, with a space after the namespace. Any method may raise `UnfitParameter`.
    """

    def __init__(self) -> None:
        self._pieces: list[str] = []
        self._size = 0
        self._open: list[tuple[str, _Scope]] = []  # each with its QName

    @property
    def blocks(self) -> str:
        return "".join(self._pieces)

    def element_started(self, name: str, attributes: Mapping[str, str], declared: Namespaces) -> None:
        """For a parameter itself, `declared` must hold what its ancestors declare too."""
        if name.startswith(f"{XOP} "):  # it would refer to an attachment of the response
            raise UnfitParameter("a reference parameter holds an xop:Include")
        if not self._open:
            attributes, declared = _marked(name, attributes, declared)
            scope = _Scope(declared)
        else:
            scope = self._open[-1][1]
            scope = _Scope({**scope.namespaces, **declared}) if declared else scope
        qname = scope.qname(name, is_element=True)
        self._open.append((qname, scope))
        self._write(f"<{qname}")
        for prefix, uri in declared.items():
            self._write(f' xmlns{prefix and ":"}{prefix}="{escaped(uri)}"')
        for attribute, value in attributes.items():
            self._write(f' {scope.qname(attribute, is_element=False)}="{escaped(value)}"')
        self._write(">")

    def characters(self, text: str) -> None:
        self._write(escaped(text))

    def element_ended(self) -> None:
        self._write(f"</{self._open.pop()[0]}>")

    def _write(self, text: str) -> None:
        self._size += len(text.encode())
        if self._size > MAX_BYTES:
            raise UnfitParameter(f"the reference parameters are larger than {MAX_BYTES} bytes")
        self._pieces.append(text)


def _marked(
    name: str, attributes: Mapping[str, str], declared: Namespaces
) -> tuple[Mapping[str, str], Namespaces]:
    """Check that a parameter may be a header block, and add the mark with a prefix for it."""
    uri = name.rpartition(" ")[0]
    if not uri:
        raise UnfitParameter("a reference parameter has no namespace, which a header block must have")
    if uri.startswith(_RESERVED):
        raise UnfitParameter("a reference parameter would pass for a SOAP, addressing or security header")
    if not any(prefix and bound == WSA for prefix, bound in declared.items()):
        unused = next(prefix for number in count() if (prefix := f"wsa{number or ''}") not in declared)
        declared = {**declared, unused: WSA}
    return {**attributes, _MARK: "true"}, declared
