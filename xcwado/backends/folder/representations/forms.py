"""Content negotiation for frames and bulk values: compressed as stored, or uncompressed (PS3.18 8.7.3)."""

from typing import NamedTuple

from xcwado.backends.folder.representations.base import RepresentationRequest
from xcwado.backends.folder.stored import is_plain_uid
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.pixels.decoding import keeps_colours, why_cannot_decode
from xcwado.dicom.pixels.image import Image
from xcwado.dicom.syntaxes import DEFAULT_SYNTAXES, EXPLICIT, NATIVE, OCTET_STREAM, compression_of
from xcwado.dicomweb.documents import DOCUMENT_TYPES
from xcwado.dicomweb.media import Offer, acceptable

AS_STORED = "transfer-syntax=* gives what is stored"
_NOT_STORED = "the source does not have it in that media type and transfer syntax, and does not compress"
_OTHER_COLOURS = "decoded, its frames would not be in the colour space that its metadata names"


class PartForm(NamedTuple):
    """The form in which a frame or a value is sent: media type, transfer syntax, and whether in multipart."""

    media_type: str
    syntax: str  # the transfer syntax; empty for a document
    multipart: bool

    @property
    def compressed(self) -> bool:
        return self.syntax not in (EXPLICIT, "")

    @property
    def content_type(self) -> str:
        return self.media_type + (f"; transfer-syntax={self.syntax}" if is_plain_uid(self.syntax) else "")


def _implies_syntax(media_type: str, syntax: str, resource_kind: str) -> bool:
    """Whether a media type that is named with no transfer syntax covers data in `syntax`.

    By the standard it covers only its lossless default, and a video has none. But clients ask for frames as
    plain image/jpeg to get them as they are stored. Supplement 161's image/dicom+ types are never used so.
    """
    as_stored = resource_kind == "frames" and not media_type.startswith("image/dicom+")
    return as_stored or syntax in DEFAULT_SYNTAXES or compression_of(syntax).video


def _offers(resource_kind: str, image: Image | None, document_type: str, multipart: bool) -> list[Offer]:
    if image is None or not image.encapsulated:
        plain = Offer(OCTET_STREAM, multipart, EXPLICIT)
        return [plain, Offer(document_type, multipart)] if document_type in DOCUMENT_TYPES else [plain]
    if image.syntax in NATIVE:  # then nothing says how it is compressed
        return []
    decoded = [Offer(OCTET_STREAM, multipart, EXPLICIT, stored=False)]
    stored = [
        Offer(name, multipart, image.syntax, implied=_implies_syntax(name, image.syntax, resource_kind))
        for name in compression_of(image.syntax).media_types
    ]
    # Viewers ask for octet-stream with transfer-syntax=*, and go by the syntax of each part.
    unnamed = Offer(OCTET_STREAM, multipart, image.syntax, by_default=False)
    return [*(stored + decoded if image.lossy else decoded + stored), unnamed]


def choose_form(
    request: RepresentationRequest, image: Image | None, *, alone: bool, document_type: str = ""
) -> PartForm | str:
    """The best acceptable form for a value, or a text that says why there is none.

    `image` is None unless the value is pixel data. A value that is `alone` in its reply can also go without
    multipart. Raises DamagedFile.
    """
    if image is not None:
        image.check_value()
    offers = _offers(request.resource.kind, image, document_type, multipart=True)
    if alone:
        offers += _offers(request.resource.kind, image, document_type, multipart=False)
    reason, damage = "", None
    for _, offer in acceptable(request.accept, offers):
        try:
            if offer.stored or image is None or not (reason := _why_not_decoded(request, image)):
                return PartForm(offer.media_type, offer.syntax, offer.multipart)
        except DamagedFile as error:
            damage = error
    if damage is not None:
        raise damage
    if image is None or not image.encapsulated:
        other = f', or as type="{document_type}"' if document_type in DOCUMENT_TYPES else ""
        return f'the source has it only uncompressed, as multipart/related; type="{OCTET_STREAM}"{other}'
    return f"{reason or _NOT_STORED}; {AS_STORED}"


def _why_not_decoded(request: RepresentationRequest, image: Image) -> str:
    if reason := why_cannot_decode(image, request.limits.frame_bytes, request.limits.decoding_bytes):
        return reason
    image.check_frames()
    return "" if keeps_colours(image) else _OTHER_COLOURS
