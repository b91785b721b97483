"""Instances as a ZIP file, for a caller who prefers that. Upstreams are asked for the usual multipart."""

import re
import time

from xcwado.backends.base import BackendHead, Retrieval
from xcwado.config.settings import Limits
from xcwado.dicomweb.datasets import is_metadata
from xcwado.dicomweb.media import DICOM, MAY_BE_DICOM, MULTIPART, MediaType, quality
from xcwado.dicomweb.multipart import MultipartError, PartHeaders, parts_reader, plain_type
from xcwado.dicomweb.uri import without_parameters
from xcwado.dicomweb.zipping import ZipWriter
from xcwado.gateway.auditors.base import PartAuditor
from xcwado.gateway.bodies import PartWriter, RelayedBody
from xcwado.gateway.links import PublicNames

ZIP = "application/zip"
_INCOMPLETE = b"The source sent only some of the instances that were asked for.\r\n"


def multipart_for_zip(retrieval: Retrieval) -> Retrieval | None:
    """The multipart request to give the backend if the caller's first choice is a ZIP file, or else None."""
    target, lines = retrieval.target, retrieval.fields.get(b"accept", [])
    if b"zip" not in b"".join([target.query, *lines]).lower():
        return None
    best = retrieval.accepted_types[:1]
    if not best or best[0].name != ZIP or not quality(best[0]):
        return None
    syntax = best[0].parameters.get("transfer-syntax", "*")
    if not re.fullmatch("[0-9.]+", syntax):
        syntax = "*"
    accept = str(MediaType(MULTIPART, {"type": DICOM, "transfer-syntax": syntax})).encode()
    query, source_query = (
        b"&".join(without_parameters(text, [b"accept"])) for text in (target.query, target.source_query)
    )
    return retrieval._replace(
        target=target._replace(query=query, source_query=source_query),
        fields=retrieval.fields | {b"accept": [accept]},
    )


def zip_body_for(head: BackendHead, auditor: PartAuditor, names: PublicNames, limits: Limits) -> RelayedBody:
    """The body that packs the backend's parts into a ZIP file. Raises MultipartError."""
    headers = [
        (b"Content-Type", ZIP.encode()),
        (b"Content-Disposition", b'attachment; filename="instances.zip"'),
        *names.warnings(head),
    ]
    if is_metadata(head.media):  # whose links would show the upstream's address
        raise MultipartError("it sent metadata in place of instances")
    reader, writer = parts_reader(head.content_type, head.framed, limits), _ZipEntries(head.incomplete)
    return RelayedBody(headers, reader, auditor.gate(lambda part: plain_type(part).name, writer), writer)


class _ZipEntries(PartWriter):
    """Writes each part as an entry. They are numbered, so that no outside text becomes a file's name."""

    def __init__(self, incomplete: bool) -> None:
        super().__init__()
        self._zip = ZipWriter(time.gmtime())
        self._incomplete = incomplete
        self._number = 0

    def part_began(self, headers: PartHeaders) -> None:
        self._number += 1
        suffix = "dcm" if plain_type(headers).name in MAY_BE_DICOM else "bin"
        self.output.append(self._zip.begin(f"{self._number:06d}.{suffix}"))

    def part_data(self, data: bytes, start: int, end: int) -> None:
        self.output += self._zip.add(memoryview(data)[start:end])

    def part_ended(self) -> None:
        self.output.append(self._zip.end())

    def close(self) -> None:
        if self._incomplete:  # a browser saves a 206 as it does a 200
            self.output.append(self._zip.begin("INCOMPLETE.txt"))
            self.part_data(_INCOMPLETE, 0, len(_INCOMPLETE))
            self.part_ended()
        self.output += self._zip.finish()
