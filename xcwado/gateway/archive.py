"""Instances as a ZIP file, for a caller who prefers that. Upstreams are asked for the usual multipart."""

import re
import time
from urllib.parse import unquote

from xcwado.backends.base import BackendHead, Retrieval
from xcwado.config.settings import Limits
from xcwado.dicomweb.media import DICOM, MAY_BE_DICOM, MULTIPART, MediaType, preferences, quality
from xcwado.dicomweb.multipart import PartHeaders
from xcwado.dicomweb.parts import parts_reader, plain_type
from xcwado.dicomweb.zipping import ZipWriter
from xcwado.gateway.bodies import Disguise
from xcwado.gateway.witness import PartWitness
from xcwado.net.records import Piece

ZIP = "application/zip"
_ACCEPT_PARAMETER = re.compile(rb"(?i)(?:\A|&)accept=([^&]*)")
_INCOMPLETE = b"The source sent only some of the instances that were asked for.\r\n"


def as_parts(retrieval: Retrieval) -> Retrieval | None:
    """What to ask the backend, if the caller's first choice is a ZIP file."""
    target, lines = retrieval.target, retrieval.fields.get(b"accept", [])
    if b"zip" not in b"".join([target.query, *lines]).lower():
        return None
    best = preferences(lines, [unquote(text) for text in _ACCEPT_PARAMETER.findall(target.query)])[:1]
    if not best or best[0].name != ZIP or not quality(best[0]):
        return None
    syntax = best[0].parameters.get("transfer-syntax", "*")
    if not re.fullmatch("[0-9.]+", syntax):
        syntax = "*"
    accept = str(MediaType(MULTIPART, {"type": DICOM, "transfer-syntax": syntax})).encode()
    query, source_query = (
        _ACCEPT_PARAMETER.sub(b"", text).lstrip(b"&") for text in (target.query, target.source_query)
    )
    return retrieval._replace(
        target=target._replace(query=query, source_query=source_query),
        fields=retrieval.fields | {b"accept": [accept]},
    )


class Archive:
    """Entries are numbered, so that no text from outside becomes a file's name."""

    def __init__(self, head: BackendHead, witness: PartWitness, disguise: Disguise, limits: Limits) -> None:
        self.headers = [
            (b"Content-Type", ZIP.encode()),
            (b"Content-Disposition", b'attachment; filename="instances.zip"'),
            *disguise.warnings(head),
        ]
        self._writer = ZipWriter(time.gmtime())
        self._incomplete = head.incomplete
        self._number = 0
        self._witness = witness
        self._reader = parts_reader(head.content_type, head.framed, limits)
        self._output: list[Piece] = []

    def feed(self, data: bytes, last: bool) -> None:
        self._reader.feed(data, self)
        if not last:
            return
        self._reader.finish(self)
        writer = self._writer
        if self._incomplete:  # a browser saves a 206 as it does a 200
            self._output += [
                writer.begin("INCOMPLETE.txt"),
                *writer.add(memoryview(_INCOMPLETE)),
                writer.end(),
            ]
        self._output += writer.finish()

    def take(self, last: bool) -> list[Piece]:
        pieces, self._output = self._output, []
        return pieces

    def part_began(self, headers: PartHeaders) -> None:
        media_type = plain_type(headers).name
        self._witness.instance_began(media_type)
        self._number += 1
        suffix = "dcm" if media_type in MAY_BE_DICOM else "bin"
        self._output.append(self._writer.begin(f"{self._number:06d}.{suffix}"))

    def part_data(self, data: bytes, start: int, end: int) -> None:
        self._witness.instance_data(data, start, end)
        self._output += self._writer.add(memoryview(data)[start:end])

    def part_ended(self) -> None:
        self._output.append(self._writer.end())
        self._witness.instance_ended()
