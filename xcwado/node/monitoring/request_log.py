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


def _quoted(text: str) -> str:
    """Quote a value for the text format, unless it is a single plain word."""
    return text if _PLAIN.match(text) else msgspec.json.encode(printable(text)).decode()


def _as_text(summary: RequestSummary) -> str:
    cause = f" cause={_quoted(summary.cause)}" if summary.cause else ""
    return (
        f"request id={summary.request_id} listener={summary.role} peer={_quoted(summary.peer)} "
        f"address={summary.address} route={summary.route} status={summary.status} outcome={summary.outcome} "
        f"bytes={summary.sent} seconds={summary.seconds:.3f}{cause}"
    )


def _as_json(summary: RequestSummary) -> str:
    fields = {
        "time": timestamp(summary.ended),
        "id": summary.request_id,
        "listener": summary.role,
        "peer": summary.peer,
        "address": summary.address,
        "route": summary.route,
        "status": summary.status,
        "outcome": summary.outcome,
        "bytes": summary.sent,
        "seconds": round(summary.seconds, 3),
        "cause": printable(summary.cause),
    }
    return msgspec.json.encode(fields).decode()


def check_writable(settings: LogSettings) -> None:
    """Raise StartError unless `log.file` can be opened for appending, which creates it. Blocking."""
    try:
        if settings.file is not None:
            _append(settings.file, b"")
    except OSError as error:
        raise StartError(f"log.file: {error.strerror}: cannot write to {settings.file}") from None


class RequestLog:
    """The writer of one process's request log. `add` never blocks.

    Lines go to `log.file`; or else to standard output, if twistd's own log is there; or else to Twisted's
    logger. That is the last resort, since it costs more for one line than auditing the request does, and
    writes on the reactor's thread. If the file cannot keep up, lines are dropped, and their number is logged.
    """

    def __init__(self, runtime: Runtime, settings: LogSettings, standard_output: bool) -> None:
        self._runtime = runtime
        self._batch: Deferred[None] | None = None  # the write in progress
        self._standard_output = standard_output
        self._waiting: list[RequestSummary] = []
        self._dropped = 0
        self._failing = False
        self._writing = DeferredLock()
        self._timer: Deadline[None] = Deadline(runtime.clock, lambda _: self._flush())
        self._use(settings)

    def configure(self, settings: LogSettings) -> None:
        moved = settings.file != self.settings.file
        self._use(settings)
        if moved and self._batch is not None:
            self._batch.cancel()  # the old file may hang; if not, its thread still writes the batch

    def _use(self, settings: LogSettings) -> None:
        self.settings = settings
        self._threads = self._runtime.threads_for(settings.file or Path("/dev/stdout"), "request log", 1)

    def add(self, summary: RequestSummary) -> None:
        if self.settings.file is None and not self._standard_output:
            log.info(
                "{line}", line=_as_json(summary) if self.settings.format == "json" else _as_text(summary)
            )
        elif len(self._waiting) < _MAX_WAITING:
            if not self._waiting:
                self._timer.set(BATCH_SECONDS, None)
            self._waiting.append(summary)
        else:
            self._dropped += 1

    def _flush(self) -> None:
        self._writing.run(self._write)

    async def _write(self) -> None:
        summaries, self._waiting = self._waiting, []
        if not summaries:
            return
        if self.settings.format == "json":
            lines = [f"{_as_json(summary)}\n" for summary in summaries]
        else:
            lines = [f"{timestamp(summary.ended)} {_as_text(summary)}\n" for summary in summaries]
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
            self._dropped += len(summaries)
            return
        self._failing = False
        if self._dropped:
            log.warn(
                "{n} lines were left out of the request log while it could not take them", n=self._dropped
            )
            self._dropped = 0

    async def close(self) -> None:
        """Write the remaining lines. On a hung disk this never returns."""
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
