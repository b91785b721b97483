"""Checking the parts of an archive's answer about one instance, and framing them anew. No I/O."""

from xcwado.backends.base import BackendHead
from xcwado.backends.instance_filter import Framing
from xcwado.backends.published.methods import PartRequest, names_another
from xcwado.dicomweb.links import find_resource
from xcwado.dicomweb.media import MediaType, parse_media_type
from xcwado.dicomweb.multipart import MultipartError, PartHeaders, plain_type
from xcwado.dicomweb.uri import Resource
from xcwado.net.records import Piece
from xcwado.refusal import Refusal


class CheckedParts:
    """A PartHandler that checks the parts of one answer, and frames them for the joined reply.

    Raises MultipartError or a Refusal, before any byte of a part, if that is not what `request` asked for.
    Without `framing` it only checks.
    """

    def __init__(self, request: PartRequest, head: BackendHead, framing: Framing | None) -> None:
        self.count = 0
        self.first_type = ""
        self._request, self._framing = request, framing
        self._media = head.media
        self._output: list[Piece] = []

    def take(self) -> bytes:
        output, self._output = self._output, []
        return b"".join(output)

    def part_began(self, headers: PartHeaders) -> None:
        fields, media = dict(headers), plain_type(headers)
        if not self._media.name.startswith("multipart/"):
            media = self._media
        elif not media.name:
            media = parse_media_type(self._media.parameters.get("type", ""))
        if media.name not in self._request.part_types:
            raise Refusal(406, "the source sent another media type than was asked for")
        if syntax := self._media.parameters.get("transfer-syntax"):
            media = MediaType(media.name, {"transfer-syntax": syntax} | media.parameters)
        location = self._location(fields.get(b"content-location", b"").decode("latin-1"))
        self.count, self.first_type = self.count + 1, self.first_type or media.name
        if self._framing is not None:
            own = [(b"Content-Type", str(media).encode("latin-1")), (b"Content-Location", location.encode())]
            self._output.append(self._framing.opening(own))

    def _location(self, given: str) -> str:
        asked, expected = self._request.resource, self._request.locations
        _, named = find_resource(given.partition("?")[0])
        if named is not None and names_another(named, asked):
            raise MultipartError("it sent a part of another instance than was asked for")
        if not expected:
            return (
                named.path if named and named.instance and "?" not in given else Resource.at(*asked[2:]).path
            )
        if self.count >= len(expected):
            raise MultipartError("it sent more parts than were asked for")
        wanted = expected[self.count]
        if (
            named is not None
            and named.kind == asked.kind == "frames"
            and named.path not in (wanted, asked.path)
        ):
            raise MultipartError("it sent another frame than was asked for")
        return wanted

    def part_data(self, data: bytes, start: int, end: int) -> None:
        if self._framing is not None:
            self._output.append(memoryview(data)[start:end])

    def part_ended(self) -> None:
        """There is nothing to write: the next opening, or the closing, ends the part."""
