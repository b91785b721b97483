"""A whole retrieval: what is already there, the transfers side by side, and the comparison."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from twisted.internet.defer import CancelledError, Deferred, DeferredList
from twisted.python.failure import Failure

from xcwado.consumer.client import AllowedServers, ConsumerClient
from xcwado.consumer.outcome import ConsumerError, Result, TransferFailed
from xcwado.consumer.plan import InstanceKey, RequestQueue, WantedInstances, is_other_patient, requests_for
from xcwado.consumer.store import OutputFolder, key_of
from xcwado.consumer.transfer import Arrival, Transfer, TransferAuditor
from xcwado.consumer.waiting import blocking, run_to_completion
from xcwado.net.runtime import Runtime, Signal
from xcwado.text import printable

_LOOKS_AT_ONCE = 200  # files, between chances to be cancelled


class Progress(NamedTuple):
    instances: int
    of: int | None  # None with no list to go by
    size: int


class RetrieveRun:
    def __init__(
        self,
        runtime: Runtime,
        reach: AllowedServers,
        wanted: Sequence[WantedInstances],
        out: Path,
        *,
        auditor: Callable[[WantedInstances, str], TransferAuditor] | None = None,
        progress: Callable[[Progress], None] = lambda _: None,
    ) -> None:
        """`auditor` is given each request, and its id."""
        self._runtime = runtime
        self._reach = reach
        self._wanted = wanted
        self._auditor = auditor
        self._progress = progress
        self._store = OutputFolder(out, reach.limits)
        self._listed = {key: each.patient for each in wanted for key in each.keys}
        self._have: dict[InstanceKey, Arrival] = {}
        self._agenda = RequestQueue((), self._have)
        self._ended = Signal()
        self._workers: list[Deferred[None]] = []
        self._fatal: Failure | None = None
        self._size = 0

    async def run(self, parallel: int) -> Result:
        """Raises ConsumerError. However it ends, its connections and files are closed by then."""
        try:
            await blocking(self._runtime, self._store.open)
            keys = list(self._listed)
            for start in range(0, len(keys), _LOOKS_AT_ONCE):
                await blocking(self._runtime, partial(self._look_for, keys[start : start + _LOOKS_AT_ONCE]))
            self._agenda = RequestQueue(requests_for(self._wanted, self._have), self._have)
            self._moved(0)
            for _ in range(parallel):
                self._workers.append(Deferred.fromCoroutine(self._work()).addErrback(self._failed))
            await run_to_completion(DeferredList(self._workers), self._stop)
            if self._fatal is not None:
                self._fatal.raiseException()
        except OSError as error:
            why = error.strerror or error
            raise ConsumerError(printable(f"cannot keep files in {self._store.folder}: {why}")) from None
        finally:
            self._store.close()
        return await blocking(self._runtime, self._result)

    def _look_for(self, keys: Sequence[InstanceKey]) -> None:
        for key in keys:
            if header := self._store.find(key):
                self._have[key] = Arrival(header, new=False)

    async def _work(self) -> None:
        client = ConsumerClient(self._runtime, self._reach)
        try:
            while (wanted := self._agenda.take()) or self._agenda.may_grow:
                await (self._transfer(client, wanted) if wanted else self._ended.wait())
        finally:
            await client.close()

    async def _transfer(self, client: ConsumerClient, wanted: WantedInstances) -> None:
        transfer = Transfer(self._runtime, self._store, self._reach.limits, wanted)
        auditor = self._auditor(wanted, transfer.request_id) if self._auditor else None
        seen = 0

        def moved(size: int) -> None:
            nonlocal seen
            for arrival in transfer.arrivals[seen:]:
                key = key_of(arrival.header)
                if arrival.new or key not in self._have:
                    self._have[key] = arrival
            seen = len(transfer.arrivals)
            self._moved(size)

        failure = None
        try:
            await transfer.run(client, auditor, moved)
        except TransferFailed as error:
            failure = error
        moved(0)
        self._agenda.ended(wanted, failure, transfer.request_id)
        self._ended.fire()

    def _moved(self, size: int) -> None:
        self._size += size
        total = max(len(self._listed), len(self._have)) if self._listed else None
        self._progress(Progress(len(self._have), total, self._size))

    def _failed(self, failure: Failure) -> None:
        if self._fatal is None and not isinstance(failure.value, CancelledError):
            self._fatal = failure
            self._stop()

    def _stop(self) -> None:
        self._agenda.stop()
        for worker in self._workers:
            worker.cancel()

    def _result(self) -> Result:
        have, listed = self._have, self._listed
        patients = {each.ask.study: each.patient for each in self._wanted}
        unlisted = {(each.ask.study, each.ask.series) for each in self._wanted if not each.instances}
        everyone = set(patients.values())

        def paths(chosen: Callable[[InstanceKey], bool]) -> tuple[Path, ...]:
            return tuple(self._store.path(key) for key in sorted(have) if chosen(key))

        def of_another(key: InstanceKey) -> bool:
            # An instance of a study that no manifest lists may be of any manifest's patient.
            known = [listed.get(key, patients[key.study])] if key.study in patients else everyone
            return all(is_other_patient(patient, have[key].header.patient) for patient in known)

        def is_extra(key: InstanceKey) -> bool:
            return key not in listed and unlisted.isdisjoint({(key.study, ""), (key.study, key.series)})

        return Result(
            fetched=paths(lambda key: have[key].new),
            present=paths(lambda key: not have[key].new),
            missing=tuple(key.instance for key in listed if key not in have),
            extra=paths(is_extra),
            other_patient=paths(of_another),
            failures=self._agenda.failures(),
        )
