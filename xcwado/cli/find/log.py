"""A search's records: Query (110112) for each request, and Import (110107) for each manifest."""

from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from xcwado.audit import journal
from xcwado.audit.events import LookupEvent, Record
from xcwado.cli.retrieve.recorder import Recorder
from xcwado.consumer.finding.log import SearchLog
from xcwado.consumer.waiting import blocking
from xcwado.net.runtime import Runtime

_INTERRUPTED = "the consumer stopped during this request"


def log_of(runtime: Runtime, recorder: Recorder | None) -> SearchLog:
    return _SpoolLog(runtime, recorder) if recorder else SearchLog()


class _SpoolLog(SearchLog):
    def __init__(self, runtime: Runtime, recorder: Recorder) -> None:
        self._runtime, self._recorder = runtime, recorder

    def began(self, lookup: LookupEvent) -> Callable[[int, str], None]:
        recorder = self._recorder
        recorder.check_room()
        key = next(recorder.keys)

        def record(outcome: int, description: str) -> Record:
            event = replace(lookup, asker=recorder.requester, outcome=outcome, description=description)
            return Record(self._runtime.clock.seconds(), recorder.origin, event)

        recorder.store([journal.draft(key, record(lookup.outcome, _INTERRUPTED))], flush=False)
        return lambda outcome, why: recorder.store([journal.final(key, record(outcome, why))], flush=False)

    async def flush(self) -> None:
        await blocking(self._runtime, partial(self._recorder.store, ()))
