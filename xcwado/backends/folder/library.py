"""A folder's instances, for the reactor."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from xcwado.backends.base import NOT_FOUND
from xcwado.backends.folder.database import Unusable
from xcwado.backends.folder.finder import Finder, Page
from xcwado.backends.folder.index import Index, Look
from xcwado.backends.folder.scanner import CHEAP_SECONDS, Scanner, refusal_for
from xcwado.backends.folder.stored import Found
from xcwado.config.settings import Limits
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal, unavailable

T = TypeVar("T")

_INDEXING = "the source is still indexing its files"
_UNREADABLE = "some of the source's files cannot be read"


class Library:
    def __init__(self, runtime: Runtime, folder: Path, index_file: Path, limits: Limits) -> None:
        self._runtime, self._rescan_seconds = runtime, limits.rescan_seconds
        self._index = Index(folder, index_file, limits)
        self._scanner = Scanner(runtime, self._index, limits.rescan_seconds)
        self._used = False

    async def find(self, study: str, series: str, instance: str) -> Found:
        """At least one instance, or a Refusal."""
        look, fresh = await self._current(study, series, instance)
        return _judge(look, fresh, single=bool(instance))

    async def search(self, finder: Finder) -> tuple[Page, str]:
        """With a warning, if the matches may not be all."""
        look, fresh = await self._current("", "", "")
        search = partial(self._index.search, finder)
        if (page := await self._ask(search)) is None:
            await self._scanner.catch_up(math.inf, Look(index_damaged=True))
            if (page := await self._ask(search)) is None:
                raise unavailable(_INDEXING)
        doubts = [_INDEXING] if page.undescribed or not fresh else []
        if page.lacking or look.state.counts.unreadable or look.state.counts.unplaced:
            doubts.append(_UNREADABLE)
        return page, _warning(doubts)

    async def _current(self, study: str, series: str, instance: str) -> tuple[Look, bool]:
        """After a scan if one is due, and with whether it is up to date."""
        horizon = self._runtime.clock.seconds() - self._rescan_seconds
        try:
            look = await self._look(study, series, instance)
        except Refusal:  # a scan may mend it, or be replacing it just now
            look = Look(index_damaged=True)
        if instance and look.instances:  # its file is as it was, so no scan could add anything
            return look, True
        wrong = bool(look.suspects or look.index_damaged or self._scanner.failure)
        if wrong or not self._is_fresh(look, horizon):
            await self._scanner.catch_up(math.inf if wrong else horizon, look)
            look = await self._look(study, series, instance)
        if not self._used and self._is_fresh(look, horizon) and look.state.cost <= CHEAP_SECONDS:
            # Whoever starts a gateway, adds some files and tries it should not have to wait.
            await self._scanner.catch_up(math.inf, look)
            look = await self._look(study, series, instance)
        self._used = True
        return look, self._is_fresh(look, horizon)

    def close(self) -> None:
        """A `find` that has begun is answered from the index as it stands."""
        self._scanner.close()
        self._index.close()

    async def _look(self, study: str, series: str, instance: str) -> Look:
        return await self._ask(partial(self._index.look, study, series, instance))

    async def _ask(self, question: Callable[[], T]) -> T:
        try:
            return await self._runtime.in_thread(question)
        except Unusable as error:
            raise refusal_for(error) from None

    def _is_fresh(self, look: Look, horizon: float) -> bool:
        began = look.state.began
        return began is not None and horizon < began <= self._runtime.clock.seconds()


def _warning(doubts: list[str]) -> str:
    return f"this may be incomplete: {'; '.join(doubts)}" if doubts else ""


def _judge(look: Look, fresh: bool, *, single: bool) -> Found:
    """Nothing is called whole, absent or deleted while there is reason to doubt it."""
    counts, doubts = look.state.counts, []
    if look.lacking:
        some = "1 instance is" if look.lacking == 1 else f"{look.lacking} instances are"
        doubts.append(f"{some} damaged, unreadable or still being written")
    if not fresh:
        doubts.append(_INDEXING)
    if counts.unreadable or (counts.unplaced and look.instances):
        doubts.append(_UNREADABLE)
    if look.instances:
        return Found(list(look.instances), "" if single else _warning(doubts))
    if doubts:
        raise unavailable(doubts[0])
    raise Refusal(410, "the source no longer has this") if look.gone else Refusal(404, NOT_FOUND)
