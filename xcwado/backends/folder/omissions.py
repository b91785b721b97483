"""Leaving out of a reply what cannot be sent, so that one odd instance does not fail the others."""

from collections import Counter
from collections.abc import Callable, Sequence

from xcwado.backends.folder.answer import InstanceRefusal, RepresentationRequest, key_of
from xcwado.backends.folder.snapshot import Subset
from xcwado.backends.folder.stored import StoredInstance
from xcwado.backends.shortage import is_shortage
from xcwado.refusal import Refusal


class Omissions:
    """What is left out of one reply, by reason."""

    def __init__(self, question: RepresentationRequest) -> None:
        self._question = question
        self._reasons: Counter[tuple[str, str]] = Counter()
        self._first_error: Exception | None = None

    def __bool__(self) -> bool:
        return bool(self._reasons)

    def add(self, reason: str, noun: str = "instance") -> None:
        self._reasons[noun, reason] += 1

    def passes(self, instance: StoredInstance, test: Callable[[StoredInstance], object]) -> bool:
        """One that has failed before, or that fails while it is tested, is counted as left out."""
        error: Exception | None = self._question.failed.get(key_of(instance))
        try:
            if error is None:
                return bool(test(instance))
        except (InstanceRefusal, OSError) as raised:
            if is_shortage(raised):
                raise
            error = raised
        self.add(error.cause if isinstance(error, Refusal) else "a file of the source cannot be read")
        self._first_error = self._first_error or error
        return False

    def screen(self, test: Callable[[StoredInstance], object]) -> Sequence[StoredInstance]:
        """The question's instances that pass."""
        return Subset(self._question.instances, lambda instance: self.passes(instance, test))

    @property
    def warning(self) -> str:
        lines = (f"{n} {noun}{'s' * (n != 1)} left out: {why}" for (noun, why), n in self._reasons.items())
        return ". ".join(lines).replace('"', "")

    @property
    def error(self) -> Exception:
        """What to raise if nothing is left."""
        return self._first_error or Refusal(406, ". ".join(why for _, why in self._reasons))
