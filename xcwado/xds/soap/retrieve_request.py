"""The Body of a retrieve request: RAD-69 and RAD-75, read and written, and ITI-43, written."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from xcwado.backends.base import InstanceRef
from xcwado.dicom.uid import NUMERIC_UID, bare
from xcwado.text import escaped
from xcwado.xds.soap.envelope import SoapFault
from xcwado.xds.soap.names import RAD, XDS

_ROOT = "retrieveimagingdocumentsetrequest"
_STUDY = [_ROOT, "studyrequest"]
_SERIES = [*_STUDY, "seriesrequest"]
_DOCUMENT = [*_SERIES, "documentrequest"]
_SYNTAX = [_ROOT, "transfersyntaxuidlist", "transfersyntaxuid"]
_IDENTIFIERS = ("homecommunityid", "repositoryuniqueid", "documentuniqueid")
_MAX_IDENTIFIER = 256  # ebRIM's LongName
_MAX_SYNTAXES = 256


def check_include(path: list[str], attributes: dict[str, str]) -> None:
    """Raise `SoapFault` if the element is an xop:Include that points outside the message."""
    if path[-1] == "include" and attributes.get("href", "").strip()[:4].lower() != "cid:":
        raise SoapFault("an xop:Include is not a cid: reference, and nothing is ever fetched for one")


def _identifier(text: str | None, name: str) -> str:
    text = (text or "").strip()
    if not text:
        raise SoapFault(f"a {name} is missing or empty")
    if len(text) > _MAX_IDENTIFIER:
        raise SoapFault(f"a {name} is longer than {_MAX_IDENTIFIER} characters")
    return text


class RetrieveRequestReader:
    """The `BodyHandler` for a RAD-69 or RAD-75 request, which collects its instances and transfer syntaxes.

    `documents` is an ordered set, so an instance that is named twice is kept once. Call `finish` after the
    envelope's end: it raises `SoapFault` if either list is empty.
    """

    def __init__(self, max_instances: int) -> None:
        self.documents: dict[InstanceRef, None] = {}
        self.syntaxes: list[str] = []
        self._max_instances = max_instances
        self._study = self._series = ""
        self._fields: dict[str, str] = {}

    def element_started(self, path: list[str], attributes: dict[str, str]) -> None:
        check_include(path, attributes)
        if path[0] != _ROOT:
            raise SoapFault("the body is not a RetrieveImagingDocumentSetRequest")
        if path[:-1] == _SYNTAX or (len(path) > 5 and path[4] in _IDENTIFIERS):
            raise SoapFault("an identifier holds an element")
        if path in (_STUDY, _SERIES):
            named = {name.rpartition(" ")[2].lower(): value for name, value in attributes.items()}
            if path == _STUDY:
                self._study = _identifier(named.get("studyinstanceuid"), "studyInstanceUID")
            else:
                self._series = _identifier(named.get("seriesinstanceuid"), "seriesInstanceUID")
        elif path[-1] == _DOCUMENT[-1]:
            if path != _DOCUMENT:  # ignoring it would mean answering Success without that instance
                raise SoapFault("a DocumentRequest is not inside a StudyRequest's SeriesRequest")
            self._fields = {}

    def consume_text(self, path: list[str], text: str) -> bool:
        return False

    def element_ended(self, path: list[str], text: str) -> None:
        if len(path) == 5 and path[-1] in _IDENTIFIERS:
            if self._fields.setdefault(path[-1], text) != text:
                raise SoapFault("a DocumentRequest has two values for one identifier")
        elif path == _DOCUMENT:
            self._add(self._fields)
        elif path == _SYNTAX:
            if not NUMERIC_UID.match(text):
                raise SoapFault("a TransferSyntaxUID is not a UID")
            if len(self.syntaxes) >= _MAX_SYNTAXES:
                raise SoapFault(f"the request lists more than {_MAX_SYNTAXES} transfer syntaxes")
            self.syntaxes.append(text)

    def _add(self, fields: dict[str, str]) -> None:
        home = fields.get("homecommunityid")
        community = sys.intern(bare(_identifier(home, "HomeCommunityId"))) if home else ""
        location = sys.intern(_identifier(fields.get("repositoryuniqueid"), "RepositoryUniqueId"))
        instance = _identifier(fields.get("documentuniqueid"), "DocumentUniqueId")
        self.documents[InstanceRef(community, location, self._study, self._series, instance)] = None
        if len(self.documents) > self._max_instances:
            raise SoapFault(f"the request names more than {self._max_instances} instances")

    def finish(self) -> None:
        if not self.documents:
            raise SoapFault("the request names no instance")
        if not self.syntaxes:
            raise SoapFault("the request has no TransferSyntaxUID")


def identifier_elements(community: str, repository: str, document: str) -> str:
    """Return the elements that both a DocumentRequest and a DocumentResponse begin with."""
    home = community and f"<x:HomeCommunityId>urn:oid:{escaped(community)}</x:HomeCommunityId>"
    return (
        f"{home}<x:RepositoryUniqueId>{escaped(repository)}</x:RepositoryUniqueId>"
        f"<x:DocumentUniqueId>{escaped(document)}</x:DocumentUniqueId>"
    )


def request_body(documents: Sequence[InstanceRef], syntaxes: Iterable[str]) -> Iterator[str]:
    """Yield the content of a RAD-69 or RAD-75 request's Body. Adjacent instances of a series are grouped."""
    yield f'<r:RetrieveImagingDocumentSetRequest xmlns:r="{RAD}" xmlns:x="{XDS}">'
    for study, of_study in groupby(documents, lambda document: document.study):
        yield f'<r:StudyRequest studyInstanceUID="{escaped(study)}">'
        for series, of_series in groupby(of_study, lambda document: document.series):
            yield f'<r:SeriesRequest seriesInstanceUID="{escaped(series)}">'
            for document in of_series:
                identifiers = identifier_elements(document.community, document.location, document.instance)
                yield f"<x:DocumentRequest>{identifiers}</x:DocumentRequest>"
            yield "</r:SeriesRequest>"
        yield "</r:StudyRequest>"
    listed = "".join(f"<r:TransferSyntaxUID>{escaped(uid)}</r:TransferSyntaxUID>" for uid in syntaxes)
    yield f"<r:TransferSyntaxUIDList>{listed}</r:TransferSyntaxUIDList></r:RetrieveImagingDocumentSetRequest>"


def document_request_body(community: str, repository: str, document: str) -> str:
    """Return the content of an ITI-43 request's Body, for one document."""
    return (
        f'<x:RetrieveDocumentSetRequest xmlns:x="{XDS}"><x:DocumentRequest>'
        f"{identifier_elements(community, repository, document)}"
        "</x:DocumentRequest></x:RetrieveDocumentSetRequest>"
    )
