"""Where `xcwado audit tail` reads messages: syslog files, standard input and a spool. Blocking."""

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

from xcwado.audit import dicom_xml, journal
from xcwado.audit.capture import SyslogSplitter
from xcwado.audit.events import LogUsedEvent, Origin, Record
from xcwado.audit.filtering import RecordFilter
from xcwado.audit.reading import SpoolReader, partitions_of
from xcwado.cli.common import CommandError
from xcwado.config.settings import MIB
from xcwado.inflate import Decompressor
from xcwado.node.account import account_name
from xcwado.node.own_partition import new_partition

_CHUNK_BYTES = 256 * 1024
_GZIP = b"\x1f\x8b"
_UNSUPPORTED = {
    b"\xfd7zXZ": "xz -dc",
    b"\x28\xb5\x2f\xfd": "zstd -dc",
    b"BZh9": "bzip2 -dc",
    b"\xff\xfe": "iconv -f utf-16 -t utf-8",
    b"\xfe\xff": "iconv -f utf-16 -t utf-8",
}


class MessageSource(Protocol):
    """A source of audit messages that can be polled.

    `name` is for the user, and `ended` is true once no more messages can come.
    """

    name: str
    ended: bool

    @property
    def fault(self) -> str:
        """Why some messages may be missing, or an empty string."""

    def read(self) -> Iterator[bytes]:
        """Yield the messages that have arrived since the last call."""


class SyslogFile:
    """A MessageSource over a syslog file, plain or gzip, or over standard input if `name` is "-".

    With `follow`, it reads on through rotation and truncation, and does not wait for a pipe that has no data.
    Raises OSError if the file cannot be opened, and CommandError for a folder or an unsupported encoding.
    """

    def __init__(self, name: str, follow: bool) -> None:
        self.name = "standard input" if name == "-" else name
        self.ended = False
        self.fault = ""  # why part of the input could not be read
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
        successor = self._open_successor()  # first, so that the old file's last lines are not missed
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
                self._detect_format(data)
            self._last = (self._last + data)[-1024:]
            for text in self._gunzip.pieces(data, _CHUNK_BYTES) if self._gunzip else [data]:
                yield from self._splitter.feed(text)

    def _detect_format(self, start: bytes) -> None:
        for magic, command in _UNSUPPORTED.items():
            if start.startswith(magic):
                raise CommandError(f"{self.name} is neither UTF-8 nor gzip; pipe it through: {command}")
        self._gunzip = Decompressor() if start.startswith(_GZIP) else None

    def _finish(self) -> Iterator[bytes]:
        if self._gunzip and not self._gunzip.whole:
            self.fault = "its gzip data is damaged or cut short, so records may be missing"
        return self._splitter.finish()

    def _truncated(self) -> bool:
        """Whether the file was truncated, judged by content since it may have regrown past its old size."""
        if not self._regular or not self._last:
            return False
        position = os.lseek(self._file, 0, os.SEEK_CUR)
        return os.pread(self._file, len(self._last), position - len(self._last)) != self._last

    def _open_successor(self) -> int | None:
        """Open the file that has taken the name after a rotation.

        Returns None until that file has content, because until then the old one may still be written to.
        """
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
    """A MessageSource over the records in a gateway's spool.

    Reading a spool must itself be audited, so the constructor first writes an Audit Log Used record, and
    raises CommandError if it cannot. That record names `origin`, or by default the node that wrote the spool.
    """

    ended = False

    def __init__(self, spool: Path, origin: Origin | None, record_filter: RecordFilter) -> None:
        self.name = str(spool)
        if not spool.exists():
            raise CommandError(f"there is no spool at {spool}; a gateway makes it when it first starts")
        if not partitions_of(spool):
            raise CommandError(f"{spool} is not a spool that a gateway has used")
        self._reader = SpoolReader(spool)
        use = LogUsedEvent(account_name(), spool.absolute().as_uri(), _description(record_filter))
        try:
            record = Record(time.time(), origin or _origin_in(spool), use)
            new_partition(spool, [journal.final(0, record)]).close()  # a gateway will deliver it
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


def _description(record_filter: RecordFilter) -> str:
    """Who reads the spool and with which filter, for the record of that reading."""
    sudoer = os.environ.get("SUDO_USER")
    parts = (
        "xcwado audit tail",
        sudoer and f"through sudo by {sudoer}",
        str(record_filter) and f"for {record_filter}",
    )
    # Arguments that are not UTF-8 arrive as lone surrogates, which no record can hold.
    return " ".join(filter(None, parts)).encode(errors="backslashreplace").decode()


def _origin_in(spool: Path) -> Origin:
    host, first = socket.gethostname(), next(SpoolReader(spool).read(), None)
    if first is None:
        return Origin(host, "", host, os.getpid())
    return Origin(first.origin.source_id, first.origin.community, host, os.getpid())
