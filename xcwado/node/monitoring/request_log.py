"""One line for each request, written in batches off the reactor."""

import os
import re
import select
from functools import partial
from pathlib import Path

import msgspec
from twisted.internet.defer import CancelledError, Deferred, DeferredLock
from twisted.logger import Logger

from xcwado.audit.dicom_xml import timestamp
from xcwado.config.settings import LogSettings
from xcwado.gateway.exchange import RequestSummary
from xcwado.net.runtime import Deadline, Runtime
from xcwado.refusal import StartError
from xcwado.text import printable

BATCH_SECONDS = 0.1
_MAX_WAITING = 50_000
_STANDARD_OUTPUT = 1
_PLAIN = re.compile(r"[\w.:@/-]+\Z", re.ASCII)

log = Logger("xcwado")


def _word(text: str) -> str:
    return text if _PLAIN.match(text) else msgspec.json.encode(printable(text)).decode()


def as_text(report: RequestSummary) -> str:
    cause = f" cause={_word(report.cause)}" if report.cause else ""
    return (
        f"request id={report.request_id} listener={report.role} peer={_word(report.peer)} "
        f"address={report.address} route={report.route} status={report.status} outcome={report.outcome} "
        f"bytes={report.sent} seconds={report.seconds:.3f}{cause}"
    )


def as_json(report: RequestSummary) -> str:
    fields = {
        "time": timestamp(report.ended),
        "id": report.request_id,
        "listener": report.role,
        "peer": report.peer,
        "address": report.address,
        "route": report.route,
        "status": report.status,
        "outcome": report.outcome,
        "bytes": report.sent,
        "seconds": round(report.seconds, 3),
        "cause": printable(report.cause),
    }
    return msgspec.json.encode(fields).decode()


def check_writable(settings: LogSettings) -> None:
    try:
        if settings.file is not None:
            _append(settings.file, b"")
    except OSError as error:
        raise StartError(f"log.file: {error.strerror}: cannot write to {settings.file}") from None


class RequestLog:
    """The request log: `log.file`, or else standard output if twistd's own log is there, or else that log.

    Twisted's logger costs more for one line than the gateway spends on auditing a request, and writes on the
    reactor's thread, so it is the last resort.
    """

    def __init__(self, runtime: Runtime, settings: LogSettings, standard_output: bool) -> None:
        self._runtime = runtime
        self._batch: Deferred[None] | None = None  # on its way to the disk
        self._standard_output = standard_output
        self._waiting: list[RequestSummary] = []
        self._dropped = 0
        self._failing = False
        self._writing = DeferredLock()
        self._timer: Deadline[None] = Deadline(runtime.clock, lambda _: self._due())
        self._use(settings)

    def configure(self, settings: LogSettings) -> None:
        moved = settings.file != self.settings.file
        self._use(settings)
        if moved and self._batch is not None:
            self._batch.cancel()  # the old file may hang; if not, its thread still writes the batch

    def _use(self, settings: LogSettings) -> None:
        self.settings = settings
        self._threads = self._runtime.threads_for(settings.file or Path("/dev/stdout"), "request log", 1)

    def add(self, report: RequestSummary) -> None:
        if self.settings.file is None and not self._standard_output:
            log.info("{line}", line=as_json(report) if self.settings.format == "json" else as_text(report))
        elif len(self._waiting) < _MAX_WAITING:
            if not self._waiting:
                self._timer.set(BATCH_SECONDS, None)
            self._waiting.append(report)
        else:
            self._dropped += 1

    def _due(self) -> None:
        self._writing.run(self._write)

    async def _write(self) -> None:
        reports, self._waiting = self._waiting, []
        if not reports:
            return
        if self.settings.format == "json":
            lines = [f"{as_json(report)}\n" for report in reports]
        else:
            lines = [f"{timestamp(report.ended)} {as_text(report)}\n" for report in reports]
        data = "".join(lines).encode()
        self._batch = Deferred()
        self._threads.run(partial(_append, self.settings.file, data)).chainDeferred(self._batch)
        try:
            await self._batch
        except CancelledError:
            return
        except (OSError, RuntimeError) as error:
            if not self._failing:
                log.error("the request log cannot be written: {why}", why=error)
            self._failing = True
            self._dropped += len(reports)
            return
        self._failing = False
        if self._dropped:
            log.warn(
                "{n} lines were left out of the request log while it could not take them", n=self._dropped
            )
            self._dropped = 0

    async def close(self) -> None:
        """Returns when all is written, which on a disk that hangs is never."""
        self._timer.close()
        await self._writing.run(self._write)


def _append(path: Path | None, data: bytes) -> None:
    if path is not None:
        # Opened for each batch, so that rotation needs no signal.
        with path.open("ab") as file:
            file.write(data)
        return
    position = 0
    while position < len(data):
        # Whole lines within PIPE_BUF, so that those of several workers never mix in a pipe.
        end = data.rfind(b"\n", position, position + select.PIPE_BUF) + 1 or len(data)
        position += os.write(_STANDARD_OUTPUT, data[position:end])
