"""The form in which a value or a frame is sent, and the words for what cannot be sent in any."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from xcwado.backends.folder.answer import Question, is_plain_uid
from xcwado.dicomweb.dataset.decoding import obstacle
from xcwado.dicomweb.dataset.image import Image
from xcwado.dicomweb.negotiation import Offer, acceptable
from xcwado.dicomweb.syntaxes import EXPLICIT, OCTET_STREAM, compression_of
from xcwado.refusal import Refusal

AS_STORED = "transfer-syntax=* gives what is stored"


class Form(NamedTuple):
    media_type: str
    syntax: str
    multipart: bool

    @property
    def compressed(self) -> bool:
        return self.syntax != EXPLICIT

    @property
    def content_type(self) -> str:
        return self.media_type + (f"; transfer-syntax={self.syntax}" if is_plain_uid(self.syntax) else "")


def _offers(image: Image | None, multipart: bool) -> list[Offer]:
    if image is None or not image.encapsulated:
        return [Offer(OCTET_STREAM, multipart, EXPLICIT)]
    if image.syntax == EXPLICIT:  # then nothing says how it is compressed
        return []
    compression = compression_of(image.syntax)
    decoded = [Offer(OCTET_STREAM, multipart, EXPLICIT, stored=False)]
    stored = [Offer(name, multipart, image.syntax) for name in compression.media_types]
    # Viewers ask for octet-stream with transfer-syntax=*, and go by the syntax of each part.
    unnamed = Offer(OCTET_STREAM, multipart, image.syntax, by_default=False)
    return [*(stored + decoded if compression.lossy else decoded + stored), unnamed]


def choose_form(question: Question, image: Image | None, *, alone: bool) -> Form | str:
    """The best form for pixel data, or for any other value, or else why there is none.

    What is `alone` in its reply can also go without multipart.
    """
    offers = _offers(image, True) + (_offers(image, False) if alone else [])
    reason = ""
    for _, offer in acceptable(question.accept, offers):
        if not offer.stored and image and (reason := obstacle(image, question.limits.frame_bytes)):
            continue
        return Form(offer.media_type, offer.syntax, offer.multipart)
    if image is None or not image.encapsulated:
        return f'the source has it only uncompressed, as multipart/related; type="{OCTET_STREAM}"'
    return f"{reason or 'the source does not have it in that form, and does not compress'}; {AS_STORED}"


class Omissions:
    """What is left out of a reply, by reason."""

    def __init__(self, noun: str) -> None:
        self._noun = noun
        self._reasons: Counter[str] = Counter()

    def __bool__(self) -> bool:
        return bool(self._reasons)

    def add(self, reason: str) -> None:
        self._reasons[reason] += 1

    @property
    def warning(self) -> str:
        lines = (f"{n} {self._noun}{'s' * (n != 1)} left out: {why}" for why, n in self._reasons.items())
        return ". ".join(lines).replace('"', "")

    @property
    def refusal(self) -> Refusal:
        return Refusal(406, ". ".join(self._reasons))


def held_back(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Keeps the last piece until `pieces` has ended well, since it makes a reply of known length whole."""
    held = b""
    for piece in filter(None, pieces):
        yield held
        held = piece
    yield held
