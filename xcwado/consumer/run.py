"""A whole retrieval: finding the files that are already there, fetching the rest, and making the Result."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from twisted.internet.defer import CancelledError, Deferred, DeferredList
from twisted.python.failure import Failure

from xcwado.consumer.client import AllowedServers, ConsumerClient
from xcwado.consumer.outcome import ConsumerError, Result, TransferFailed
from xcwado.consumer.plan import InstanceKey, WantedInstances, is_other_patient
from xcwado.consumer.store import OutputFolder, key_of
from xcwado.consumer.transfer import KeptFile, RetrieveProtocol, TransferRecorder
from xcwado.consumer.wado import WadoProtocol
from xcwado.consumer.waiting import run_blocking, run_to_completion
from xcwado.net.runtime import Runtime, Signal
from xcwado.text import printable

_FILES_AT_ONCE = 200  # checked in one hop to a thread, which cannot be cancelled


class Progress(NamedTuple):
    """How far a retrieval has come: the instances in the folder, and the bytes read."""

    instances: int
    of: int | None  # the total, or None if no instances are listed
    size: int


class RetrieveRun:
    """One retrieval of `wanted` into the folder `out`. Call `run` once.

    The default `protocol` is WADO-RS. With a `recorder`, each transfer is audited. `progress` is called
    after each read.
    """

    def __init__(
        self,
        runtime: Runtime,
        servers: AllowedServers,
        wanted: Sequence[WantedInstances],
        out: Path,
        *,
        protocol: RetrieveProtocol | None = None,
        recorder: TransferRecorder | None = None,
        progress: Callable[[Progress], None] = lambda _: None,
    ) -> None:
        self._runtime = runtime
        self._servers = servers
        self._protocol = protocol or WadoProtocol()
        self._wanted = wanted
        self._recorder = recorder
        self._progress = progress
        self._output = OutputFolder(out, servers.limits)
        self._listed = {key: each.patient for each in wanted for key in each.keys}
        self._have: dict[InstanceKey, KeptFile] = {}
        self._queue = self._protocol.queue((), self._have)
        self._warnings: dict[str, None] = {}
        self._ended = Signal()
        self._workers: list[Deferred[None]] = []
        self._error: Failure | None = None
        self._size = 0

    async def run(self, parallel: int) -> Result:
        """Fetch with up to `parallel` requests at once. Raises ConsumerError if a file or a record cannot be
        kept.

        However it ends, even by cancellation, its connections and files are closed by then.
        """
        try:
            await run_blocking(self._runtime, self._output.open)
            keys = list(self._listed)
            for start in range(0, len(keys), _FILES_AT_ONCE):
                await run_blocking(
                    self._runtime, partial(self._find_present, keys[start : start + _FILES_AT_ONCE])
                )
            self._queue = await run_blocking(
                self._runtime, partial(self._protocol.queue, self._wanted, self._have)
            )
            self._report_progress(0)
            for _ in range(parallel):
                self._workers.append(Deferred.fromCoroutine(self._work()).addErrback(self._failed))
            await run_to_completion(DeferredList(self._workers), self._stop)
            if self._error is not None:
                self._error.raiseException()
        except OSError as error:
            why = error.strerror or error
            raise ConsumerError(printable(f"cannot keep files in {self._output.folder}: {why}")) from None
        finally:
            self._output.close()
        return await run_blocking(self._runtime, self._result)

    def _find_present(self, keys: Sequence[InstanceKey]) -> None:
        for key in keys:
            if header := self._output.find(key):
                self._have[key] = KeptFile(header, new=False)

    async def _work(self) -> None:
        client = ConsumerClient(self._runtime, self._servers)
        try:
            while (wanted := self._queue.take()) or self._queue.may_grow:
                await (self._transfer(client, wanted) if wanted else self._ended.wait())
        finally:
            await client.close()

    async def _transfer(self, client: ConsumerClient, wanted: WantedInstances) -> None:
        transfer = self._protocol.transfer(self._runtime, self._servers, self._output, wanted)
        recorder, clock = self._recorder, self._runtime.clock
        auditor = recorder.auditor(clock, self._protocol, wanted, transfer.request_id) if recorder else None
        seen = 0

        def on_read(size: int) -> None:
            nonlocal seen
            for file in transfer.kept[seen:]:
                key = key_of(file.header)
                if file.new or key not in self._have:
                    self._have[key] = file
            seen = len(transfer.kept)
            self._report_progress(size)

        failure = None
        try:
            await transfer.run(client, auditor, on_read)
        except TransferFailed as error:
            failure = error
        on_read(0)
        self._warnings.update(dict.fromkeys(transfer.warnings))
        self._queue.ended(wanted, failure, transfer.request_id)
        self._ended.fire()

    def _report_progress(self, size: int) -> None:
        self._size += size
        total = max(len(self._listed), len(self._have)) if self._listed else None
        self._progress(Progress(len(self._have), total, self._size))

    def _failed(self, failure: Failure) -> None:
        if self._error is None and not isinstance(failure.value, CancelledError):
            self._error = failure
            self._stop()

    def _stop(self) -> None:
        self._queue.stop()
        for worker in self._workers:
            worker.cancel()

    def _result(self) -> Result:
        have, listed = self._have, self._listed
        patients = {each.request.study: each.patient for each in self._wanted}
        unlisted = {(each.request.study, each.request.series) for each in self._wanted if not each.instances}
        everyone = set(patients.values())

        def paths(chosen: Callable[[InstanceKey], bool]) -> tuple[Path, ...]:
            return tuple(self._output.path(key) for key in sorted(have) if chosen(key))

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
            failures=self._queue.failures(),
            warnings=tuple(self._warnings),
        )
