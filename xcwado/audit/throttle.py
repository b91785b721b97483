"""A limit on how often something is reported, so that a flood can fill neither spool nor log."""

from collections.abc import Callable, Hashable

from twisted.internet.interfaces import IReactorTime

from xcwado.net.runtime import Deadline

WINDOW_SECONDS = 60
PER_WINDOW = 20


class Throttle:
    """In each minute, admits each key once and twenty in all. `overflowed` then hears how many it did not."""

    def __init__(self, clock: IReactorTime, overflowed: Callable[[int], None]) -> None:
        self._overflowed = overflowed
        self._admitted: set[Hashable] = set()
        self._held_back = 0
        self._window: Deadline[None] = Deadline(clock, lambda _: self._end_window())

    def admit(self, key: Hashable) -> bool:
        if not self._admitted:
            self._window.set(WINDOW_SECONDS, None)
        if key in self._admitted or len(self._admitted) >= PER_WINDOW:
            self._held_back += 1
            return False
        self._admitted.add(key)
        return True

    def close(self) -> None:
        self._window.close()
        self._end_window()

    def _end_window(self) -> None:
        held_back, self._held_back = self._held_back, 0
        self._admitted.clear()
        if held_back:
            self._overflowed(held_back)
