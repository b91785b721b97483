"""Messages from a syslog file or standard input, through gzip, rotation and truncation. Blocking."""

import os
import select
import stat
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path

from xcwado.audit.capture import SyslogSplitter
from xcwado.cli.errors import CommandError
from xcwado.inflate import Decompressor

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
