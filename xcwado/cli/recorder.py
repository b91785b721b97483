"""The audit records of a command's search.

It leaves a Query record (110112) for each request, and an Import record (110107) for each manifest.
"""

from collections.abc import Callable

from msgspec.structs import replace

from xcwado.audit.events import LookupEvent
from xcwado.consumer.auditing.recorder import Recorder
from xcwado.consumer.finding.server import SearchLog
from xcwado.consumer.waiting import run_blocking
from xcwado.net.runtime import Runtime

_SEARCH_INTERRUPTED = "the consumer stopped during this request"


def search_log(runtime: Runtime, recorder: Recorder | None) -> SearchLog:
    """Return a log that writes to the recorder, or without one a log that records nothing."""
    return _SpoolSearchLog(runtime, recorder) if recorder else SearchLog()


class _SpoolSearchLog(SearchLog):
    def __init__(self, runtime: Runtime, recorder: Recorder) -> None:
        self._runtime, self._recorder = runtime, recorder

    def began(self, lookup: LookupEvent) -> Callable[[int, str], None]:
        self._recorder.check_room()
        pending = self._recorder.new_record(self._runtime.clock)
        pending.begin(replace(lookup, asker=self._recorder.requester, description=_SEARCH_INTERRUPTED))
        return pending.finish

    async def flush(self) -> None:
        await run_blocking(self._runtime, self._recorder.flush)
