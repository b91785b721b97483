"""Messages from a syslog file or standard input, through gzip, rotation and truncation. Blocking."""

import os
import select
import socket
import stat
import sys
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from xcwado.audit import dicom_xml
from xcwado.audit.capture import SyslogSplitter
from xcwado.audit.events import LogUsedEvent, Origin, Record
from xcwado.audit.filtering import RecordFilter
from xcwado.audit.reading import SpoolReader, partitions_of
from xcwado.cli.common import CommandError
from xcwado.cli.own_partition import leave_record
from xcwado.config.settings import MIB
from xcwado.inflate import Decompressor
from xcwado.node.account import account_name


class MessageSource(Protocol):
    name: str
    ended: bool

    @property
    def fault(self) -> str: ...

    def read(self) -> Iterator[bytes]:
        """The messages that have come since the last call."""


_CHUNK_BYTES = 256 * 1024
_GZIP = b"\x1f\x8b"
_NOT_READ = {
    b"\xfd7zXZ": "xz -dc",
    b"\x28\xb5\x2f\xfd": "zstd -dc",
    b"BZh9": "bzip2 -dc",
    b"\xff\xfe": "iconv -f utf-16 -t utf-8",
    b"\xfe\xff": "iconv -f utf-16 -t utf-8",
}


class SyslogFile:
    """Each `read` gives the messages that have come since the last."""

    def __init__(self, name: str, follow: bool) -> None:
        self.name = "standard input" if name == "-" else name
        self.ended = False
        self.fault = ""  # why some of it could not be read
        self._path = None if name == "-" else Path(name)
        self._follow = follow
        self._splitter = SyslogSplitter()
        self._begin(os.open(self._path, os.O_RDONLY) if self._path else os.dup(sys.stdin.fileno()))

    def _begin(self, file: int) -> None:
        mode = os.fstat(file).st_mode
        if stat.S_ISDIR(mode):
            os.close(file)
            raise CommandError(f"{self.name} is a folder; to read a spool, use --spool")
        self._file, self._regular = file, stat.S_ISREG(mode)
        self._last = b""  # the bytes before the file's position
        self._gunzip: Decompressor | None = None

    def read(self) -> Iterator[bytes]:
        if self.ended:
            return
        if self._truncated():
            yield from self._finish()
            os.lseek(self._file, 0, os.SEEK_SET)
            self._begin(self._file)
        successor = self._successor()  # first, so that the old file's last lines are not missed
        try:
            yield from self._available()
        except zlib.error:
            self.ended = True
        if successor is not None:
            yield from self._finish()
            os.close(self._file)
            self._begin(successor)
            self.ended = False
        elif self.ended:
            yield from self._finish()
            os.close(self._file)

    def _available(self) -> Iterator[bytes]:
        while True:
            if not self._regular and not select.select([self._file], [], [], 0)[0]:
                if self._follow:
                    return
                sys.stdout.flush()
            data = os.read(self._file, _CHUNK_BYTES)
            if not data:
                self.ended = not (self._follow and self._regular)
                return
            if not self._last:
                self._recognise(data)
            self._last = (self._last + data)[-1024:]
            for text in self._gunzip.pieces(data, _CHUNK_BYTES) if self._gunzip else [data]:
                yield from self._splitter.feed(text)

    def _recognise(self, start: bytes) -> None:
        for magic, command in _NOT_READ.items():
            if start.startswith(magic):
                raise CommandError(f"{self.name} is neither UTF-8 nor gzip; pipe it through: {command}")
        self._gunzip = Decompressor() if start.startswith(_GZIP) else None

    def _finish(self) -> Iterator[bytes]:
        if self._gunzip and not self._gunzip.whole:
            self.fault = "its gzip data is damaged or cut short, so records may be missing"
        return self._splitter.finish()

    def _truncated(self) -> bool:
        """By content, since the file may have grown past its old size again."""
        if not self._regular or not self._last:
            return False
        position = os.lseek(self._file, 0, os.SEEK_CUR)
        return os.pread(self._file, len(self._last), position - len(self._last)) != self._last

    def _successor(self) -> int | None:
        """The file that now has the name, once it has content: until then the old one may grow."""
        if self._path is None or not (self._follow and self._regular):
            return None
        try:
            now = self._path.stat()
            if now.st_size and not os.path.samestat(now, os.fstat(self._file)):
                return os.open(self._path, os.O_RDONLY)
        except FileNotFoundError:
            pass
        return None


class SpoolMessages:
    ended = False

    def __init__(self, spool: Path, origin: Origin | None, query: RecordFilter) -> None:
        """Without `origin`, the record of this reading names the node that wrote the spool."""
        self.name = str(spool)
        if not spool.exists():
            raise CommandError(f"there is no spool at {spool}; a gateway makes it when it first starts")
        if not partitions_of(spool):
            raise CommandError(f"{spool} is not a spool that a gateway has used")
        self._reader = SpoolReader(spool)
        use = LogUsedEvent(account_name(), spool.absolute().as_uri(), _description(query))
        try:
            leave_record(spool, Record(time.time(), origin or _origin_in(spool), use))
        except OSError as error:
            raise CommandError(
                f"reading {spool} must be audited, and cannot be: {error.strerror}; nothing is shown"
            ) from None

    @property
    def fault(self) -> str:
        damaged = self._reader.damaged
        return f"{damaged} damaged lines were passed over" if damaged else ""

    def read(self) -> Iterator[bytes]:
        for record in self._reader.read():
            yield from dicom_xml.encode(record, MIB)


def _description(query: RecordFilter) -> str:
    sudoer = os.environ.get("SUDO_USER")
    parts = ("xcwado audit tail", sudoer and f"through sudo by {sudoer}", str(query) and f"for {query}")
    # Arguments that are not UTF-8 arrive as lone surrogates, which no record can hold.
    return " ".join(filter(None, parts)).encode(errors="backslashreplace").decode()


def _origin_in(spool: Path) -> Origin:
    host, first = socket.gethostname(), next(SpoolReader(spool).read(), None)
    if first is None:
        return Origin(host, "", host, os.getpid())
    return Origin(first.origin.source_id, first.origin.community, host, os.getpid())
