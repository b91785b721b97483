"""Serves a folder's studies, series and instances as they are stored. The disk is read in threads."""

import os
import re
import secrets
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import Logger

from xcwado.audit.events import Party
from xcwado.backends.base import Retrieval, Sink, Stream
from xcwado.backends.folder.index import Index, Instance, Version
from xcwado.config.settings import Limits
from xcwado.dicomweb.media import DICOM, MULTIPART, parse_accept, parse_media_type
from xcwado.dicomweb.multipart import closing_delimiter, part_opening
from xcwado.net.http1 import Fields, ReplyHead
from xcwado.net.records import CHUNK_BYTES
from xcwado.net.runtime import Runtime, Signal
from xcwado.refusal import Refusal

_UID = re.compile(r"[0-9A-Za-z.]+\Z")
_REFUSED = re.compile(r"0(\.0*)?\Z")  # a q value

log = Logger("xcwado")


class FolderBackend:
    party: Party | None = None
    transaction = ""
    hosts: tuple[str, ...] = ()

    def __init__(self, runtime: Runtime, folder: Path, limits: Limits) -> None:
        self.runtime = runtime
        self.limits = limits
        self._folder = folder
        self._index: Index | None = None
        self._problem = ""
        self._fresh_until = 0.0
        self._scanning = False
        self._scanned = Signal()

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        return _Reading(self, retrieval, sink)

    async def index(self) -> Index:
        if self._index is None or self._problem or self.runtime.clock.seconds() >= self._fresh_until:
            scanned = self._scanned.wait()
            if not self._scanning:
                self._scanning = True
                Deferred.fromCoroutine(self._scan())
            await scanned
        if self._index is None or self._problem:
            raise Refusal(502, "the source cannot be read", f"{self._folder}: {self._problem}")
        return self._index

    async def _scan(self) -> None:
        before, self._problem = self._index, "the scan failed"
        try:
            index = self._index = await self.runtime.in_thread(
                partial(Index, self._folder, self.limits, before)
            )
        except OSError as error:
            self._problem = error.strerror or str(error)
        else:
            self._problem = ""
            self._fresh_until = self.runtime.clock.seconds() + self.limits.rescan_seconds
            if before is None or _summary(before) != _summary(index):
                log.info("{folder}: {summary}", folder=self._folder, summary=_summary(index))
        finally:
            self._scanning = False
            self._scanned.fire()


def _summary(index: Index) -> str:
    return (
        f"{index.instances} instances; {index.skipped} files skipped as duplicates or not DICOM; "
        f"{index.unreadable} files or folders unreadable"
    )


def _acceptable_syntaxes(accept: list[bytes]) -> set[str]:
    """The transfer syntaxes that the caller takes as multipart DICOM; "*" for any."""
    if not any(accept):
        return {"*"}
    syntaxes = set()
    for media in parse_accept(accept):
        inner = parse_media_type(media.parameters.get("type", DICOM))
        if (
            media.name in (MULTIPART, "multipart/*", "*/*")
            and inner.name in (DICOM, "application/*", "*/*")
            and not _REFUSED.match(media.parameters.get("q", "1"))
        ):
            syntaxes.add((inner.parameters | media.parameters).get("transfer-syntax", "*"))
    return syntaxes


def _pieces(instances: list[Instance], boundary: bytes) -> Iterator[bytes]:
    for number, instance in enumerate(instances):
        syntax = (
            f"; transfer-syntax={instance.transfer_syntax}" if _UID.match(instance.transfer_syntax) else ""
        )
        headers = [
            (b"Content-Type", (DICOM + syntax).encode()),
            (b"Content-Length", b"%d" % instance.version.size),
        ]
        uids = instance.study, instance.series, instance.uid
        if all(map(_UID.match, uids)):
            headers.append((b"Content-Location", "/studies/{}/series/{}/instances/{}".format(*uids).encode()))
        with instance.path.open("rb", buffering=0) as file:
            _check_unchanged(file.fileno(), instance)
            yield part_opening(boundary, headers, first=not number)
            yield from iter(partial(file.read, CHUNK_BYTES), b"")
            _check_unchanged(file.fileno(), instance)
    yield closing_delimiter(boundary)


def _check_unchanged(file: int, instance: Instance) -> None:
    if Version.of(os.fstat(file)) != instance.version:
        raise OSError(0, "a file has changed since the folder was scanned")


def _next_chunk(pieces: Iterable[bytes]) -> tuple[bytes, bool]:
    """About one chunk, and whether it is the last."""
    taken, size = [], 0
    for piece in pieces:
        taken.append(piece)
        size += len(piece)
        if size >= CHUNK_BYTES:
            return b"".join(taken), False
    return b"".join(taken), True


class _Reading:
    def __init__(self, backend: FolderBackend, retrieval: Retrieval, sink: Sink) -> None:
        self._backend = backend
        self._retrieval = retrieval
        self._sink = sink
        self._paused = self._stopped = False
        self._changed = Signal()

    def start(self) -> None:
        Deferred.fromCoroutine(self._run())

    async def _run(self) -> None:
        try:
            await self._send(*await self._select())
            return
        except CancelledError:
            return
        except Refusal as refusal:
            failure = refusal
        except OSError as error:  # without the file's name, which may be a patient's
            failure = Refusal(502, "the source cannot be read", error.strerror or "")
        if not self._stopped:
            self._sink.reply_failed(failure)

    async def _select(self) -> tuple[list[Instance], str]:
        """The instances to send, and a warning if they may not be all."""
        resource = self._retrieval.target.resource
        syntaxes = _acceptable_syntaxes(self._retrieval.fields.get(b"accept", []))
        if resource.kind != "instances" or not syntaxes:
            raise Refusal(406, f'the source supplies only {MULTIPART}; type="{DICOM}"')
        index = await self._backend.index()
        found = index.find(resource)
        if not found:
            raise Refusal(404, "the source does not have this resource")
        chosen = [instance for instance in found if syntaxes & {"*", instance.transfer_syntax}]
        if not chosen:
            raise Refusal(406, "the source does not transcode; accept transfer-syntax=*")
        if len(chosen) < len(found):
            return chosen, f"{len(found) - len(chosen)} instances are stored in another transfer syntax"
        if index.unreadable and not resource.instance:
            return chosen, "Some of the source's files cannot be read, so instances may be missing"
        return chosen, ""

    async def _send(self, instances: list[Instance], warning: str) -> None:
        boundary = secrets.token_hex(24).encode()
        fields: Fields = {b"content-type": [f'{MULTIPART}; type="{DICOM}"; boundary='.encode() + boundary]}
        if warning:
            fields[b"warning"] = [f'299 - "{warning}"'.encode()]
        await self._unpaused()
        self._sink.reply_started(ReplyHead(206 if warning else 200, fields, None, framed=True))
        pieces, last = _pieces(instances, boundary), False
        while not last:
            await self._unpaused()
            data, last = await self._backend.runtime.in_thread(partial(_next_chunk, pieces))
            if not self._stopped:
                self._sink.reply_data(data, last)

    async def _unpaused(self) -> None:
        while self._paused and not self._stopped:
            await self._changed.wait()
        if self._stopped:
            raise CancelledError

    def pauseProducing(self) -> None:
        self._paused = True

    def resumeProducing(self) -> None:
        self._paused = False
        self._changed.fire()

    def stopProducing(self) -> None:
        self._stopped = True
        self._changed.fire()
