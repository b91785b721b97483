"""When a folder is scanned: at the start, periodically, and when a request needs it."""

import math
import time
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from xcwado.backends.folder.index.folder_index import FolderIndex, IndexUpdate
from xcwado.backends.folder.index.lookup import IndexLookup
from xcwado.backends.folder.index.scan import FolderGone
from xcwado.backends.folder.index.schema import IndexCounts
from xcwado.database import DatabaseUnusable
from xcwado.net.runtime import Deadline, Runtime, Signal
from xcwado.refusal import Refusal, unavailable
from xcwado.text import printable

log = Logger("xcwado")

WAIT_SECONDS = 5.0  # the longest that a request waits for a scan
CHEAP_SECONDS = 0.25  # of CPU; a scan that costs more is followed by a rest
RECONFIGURED = "the source has just been reconfigured"
_REST = 3  # the rest after such a scan, as a multiple of its cost, even if requests are waiting
_IDLE_REST = 50  # the same, if no request asks for a scan
_THREADS = 2  # after a reload, the scan of the old settings may not have ended yet
_TURN_SECONDS = 0.05  # between scans that have more to read again, for other workers to take the lock


class _Stopped(Exception):
    """Raised in a scan's thread to end a scan that is no longer needed."""


def refusal_for(error: Exception) -> Refusal:
    """The 502 Refusal for an error from a scan or a look-up."""
    if isinstance(error, FolderGone):
        return Refusal(502, "the source cannot be read", str(error))
    # Any other message might quote a file.
    detail = str(error) if isinstance(error, DatabaseUnusable) else type(error).__name__
    return Refusal(502, "the source's index cannot be used", printable(detail))


class ScanScheduler:
    """The scheduler of one folder's scans, one at a time. Making it starts the first.

    Scans have a thread pool of their own, since one can take hours. A costly scan is followed by a rest in
    proportion to its cost.
    """

    def __init__(self, runtime: Runtime, index: FolderIndex, rescan_seconds: float) -> None:
        self.failure: Exception | None = None  # of the latest scan
        self.closed = False
        self._runtime, self._index, self._rescan_seconds = runtime, index, rescan_seconds
        self._threads = runtime.threads_for(index.folder, "scans", _THREADS)
        self._scan: Deferred[Any] | None = None
        self._waiting = 0  # requests
        self._ended = Signal()
        self._timer = self._new_timer()
        self._finished = 0  # scans
        self._busy_since = 0.0  # by the real clock, as is the work that it measures
        self._rest_until = -math.inf
        self._logged: IndexCounts | str = ""
        # What is asked of the next scan.
        self._requested = False
        self._unless_after = runtime.clock.seconds()
        self._changed_folders: set[int] = set()
        self._verify = False
        self._start()

    async def catch_up(self, unless_after: float, lookup: IndexLookup) -> None:
        """Ask for a scan, unless one began after `unless_after`, and wait up to WAIT_SECONDS for it.

        The scan attends to whatever `lookup` found changed or damaged. There is no wait if a scan that is
        running, or the rest after one, would use up the time. Raises a Refusal if the scan fails.
        """
        self._waiting += 1
        try:
            await self._await_scan(unless_after, lookup)
        finally:
            self._waiting -= 1
            self._stop_if_unneeded()

    def close(self) -> None:
        """From now on, scan only while a request waits, as one from before a reload may."""
        self.closed = True
        self._stop_if_unneeded()

    @property
    def _unneeded(self) -> bool:
        return self.closed and not self._waiting

    def _stop_if_unneeded(self) -> None:
        if self._unneeded:
            self._timer.close()
            self._timer = self._new_timer()
            scan, self._scan = self._scan, None
            if scan is not None:
                scan.cancel()  # one that has begun stops before its next read

    def _new_timer(self) -> Deadline[None]:
        return Deadline(self._runtime.clock, lambda _: self._start())

    async def _await_scan(self, unless_after: float, lookup: IndexLookup) -> None:
        clock = self._runtime.clock
        self._requested = True
        self._unless_after = max(self._unless_after, unless_after)
        self._changed_folders |= lookup.changed_folders
        self._verify |= lookup.index_damaged
        goal, deadline = self._finished + 1, clock.seconds() + WAIT_SECONDS
        if self._scan is not None:
            goal += 1
            deadline -= time.monotonic() - self._busy_since
        else:
            self._start_when_rested()
        while self._finished < goal:
            if max(clock.seconds(), self._rest_until) >= deadline:
                return
            await self._ended.wait_at_most(deadline - clock.seconds(), clock)
        if self.failure is not None:
            raise unavailable(RECONFIGURED) if self.closed else refusal_for(self.failure)

    def _start_when_rested(self) -> None:
        if (rest := self._rest_until - self._runtime.clock.seconds()) > 0:
            self._timer.set(rest, None)
        else:
            self._start()

    def _start(self) -> None:
        if self._unneeded:
            return
        self._timer.clear()
        # Requests wait for the first scan and for any they ask for, so those spare no time for outdated rows.
        spare = self._rescan_seconds / 4 if self._finished and not self._requested else 0
        until = time.monotonic() + spare
        update = partial(
            self._index.update,
            progress=self._on_progress,
            now=self._runtime.clock.seconds,
            unless_after=self._unless_after,
            changed_folders=self._changed_folders,
            verify=self._verify,
            may_take_over=lambda: not self.closed,
            has_time=lambda: not self._requested and time.monotonic() < until,
        )
        self._requested, self._unless_after, self._changed_folders, self._verify = (
            False,
            -math.inf,
            set(),
            False,
        )
        self._busy_since = time.monotonic()
        scan = self._scan = self._threads.run(update).addErrback(lambda failure: failure.value)
        scan.addCallback(self._done)

    def _on_progress(self, _files: int) -> None:
        if self._unneeded:
            raise _Stopped
        self._threads.progressed()

    def _done(self, outcome: IndexUpdate | Exception) -> None:
        if self._unneeded:
            return
        now = self._runtime.clock.seconds()
        self._scan, self._finished = None, self._finished + 1
        self.failure = outcome if isinstance(outcome, Exception) else None
        self._log_changes(outcome)
        cost = 0 if isinstance(outcome, Exception) else outcome.state.cost
        if isinstance(outcome, IndexUpdate) and outcome.scanned and cost > CHEAP_SECONDS:
            self._rest_until = now + _REST * cost
        began = outcome.state.began if isinstance(outcome, IndexUpdate) else None
        if self._requested and began is not None and began > self._unless_after:
            self._requested, self._finished = False, self._finished + 1  # this scan serves for the next too
        if self._requested:
            self._start_when_rested()
        else:
            # If another worker scans meanwhile, that will do.
            self._unless_after = math.inf if self.failure else now
            if isinstance(outcome, IndexUpdate) and outcome.outdated:
                self._timer.set(max(_TURN_SECONDS, self._rest_until - now), None)
            else:
                self._timer.set(max(1, self._rescan_seconds / 2, _IDLE_REST * cost), None)
        self._ended.fire()

    def _log_changes(self, outcome: IndexUpdate | Exception) -> None:
        """Log each change once. A file's name may be a patient's, so only `xcwado index` shows names."""
        folder = printable(str(self._index.folder))
        if isinstance(outcome, Exception):
            if (why := str(refusal_for(outcome))) != self._logged:
                self._logged = why
                log.error("{folder}: {why}", folder=folder, why=why)
            return
        if outcome.rebuilt:
            log.warn("{folder}: its index was damaged, and has been set aside and rebuilt", folder=folder)
        if outcome.scanned and (counts := outcome.state.counts) != self._logged:
            self._logged = counts
            text = f"{counts.instances} instances; {counts.skipped} files skipped"
            if bad := counts.damaged + counts.unreadable:
                text += f"; {counts.damaged} damaged and {counts.unreadable} unreadable: see xcwado index"
            (log.warn if bad else log.info)("{folder}: {text}", folder=folder, text=text)
