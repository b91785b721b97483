"""The head of a reply, for the backends that read another's or make their own."""

from collections.abc import Iterable

from xcwado.dicomweb.media import MediaType, parse_media_type
from xcwado.net.http1 import Fields, ReplyHead


def media_of(head: ReplyHead) -> MediaType:
    return parse_media_type(head.fields.get(b"content-type", [b""])[0].decode("latin-1"))


def warning(text: str) -> bytes:
    return f'299 - "{text}"'.encode()


def own_head(status: int, content_type: str, warnings: Iterable[bytes]) -> ReplyHead:
    fields: Fields = {b"content-type": [content_type.encode("latin-1")]}
    if distinct := list(dict.fromkeys(warnings)):
        fields[b"warning"] = distinct
    return ReplyHead(status, fields, None, True)
