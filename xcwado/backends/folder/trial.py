"""Finding in one pass all the instances that would fail the first chunk of a reply. Blocking.

Beginning the reply again for each of them would take time in the square of their number.
"""

from collections.abc import Callable, Iterator
from itertools import chain

from xcwado.backends.folder.answer import (
    InstanceKey,
    InstanceRefusal,
    Representation,
    RepresentationRequest,
    key_of,
)
from xcwado.dicom.dataset.memory import MemoryClaim
from xcwado.net.records import CHUNK_BYTES
from xcwado.refusal import Refusal

_ENOUGH = 2 * CHUNK_BYTES  # an instance has more framing by itself than among others


def trial(
    represent: Callable[[RepresentationRequest], Representation],
    question: RepresentationRequest,
    answer: Representation,
    failures: dict[InstanceKey, Refusal],
) -> Iterator[bytes]:
    """Answers for each of `answer`'s instances alone, and adds to `failures`. It gives only Claims."""
    sound = 0  # bytes
    for instance in chain(answer.instances, answer.substitutes or ()):
        if key_of(instance) in failures:
            continue
        yield MemoryClaim(0)
        size = 0
        try:
            for piece in represent(question._replace(instances=[instance])).pieces:
                if isinstance(piece, MemoryClaim):
                    yield piece
                elif sound + (size := size + len(piece)) >= _ENOUGH:
                    return
        except InstanceRefusal as refusal:
            failures[key_of(instance)] = refusal.plain()
        except Refusal as refusal:
            if refusal.status != 406:  # which the reply sees for itself, as when a substitute has no image
                raise
        else:
            if answer.substitutes is not None:
                return
            sound += size
