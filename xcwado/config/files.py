"""The files that a configuration names, each read and parsed once."""

from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, Protocol, TypeVar

from xcwado.config import decoding
from xcwado.config.certificates import PrivateKey, read_certificates, read_crls, read_key
from xcwado.config.errors import Invalid
from xcwado.config.settings import KIB, MIB, SigningKey
from xcwado.text import printable

T = TypeVar("T")

MAX_SECRET_BYTES = 64 * KIB
MAX_CERTIFICATE_BYTES = 4 * MIB  # keys too
MAX_CRL_BYTES = 64 * MIB


class Disk(Protocol):
    """All the I/O that parsing needs. Both raise Invalid, with a message that does not repeat the path."""

    def read(self, path: Path, limit: int) -> bytes: ...

    def check_folder(self, path: Path) -> None: ...


class Files:
    """Value parsers whose text is a file's name."""

    def __init__(self, disk: Disk, base: Path) -> None:
        self._disk = disk
        self._base = base
        self._parsed: dict[Hashable, Any] = {}
        self.secrets: dict[Path, None] = {}  # in the order of their first use

    def path(self, name: str) -> Path:
        if name.startswith("~"):
            raise Invalid('"~" is not expanded; write the whole path')
        return self._base / name

    def folder(self, name: str) -> Path:
        path = self.path(name)
        try:
            self._disk.check_folder(path)
        except Invalid as error:
            raise _about(path, error) from None
        return path

    def certificates(self, name: str) -> tuple[bytes, ...]:
        return self._load(name, MAX_CERTIFICATE_BYTES, read_certificates)

    def crls(self, name: str) -> tuple[bytes, ...]:
        return self._load(name, MAX_CRL_BYTES, read_crls)

    def key(self, name: str, password: str | None) -> PrivateKey:
        self.secrets[self.path(name)] = None
        return self._load(name, MAX_CERTIFICATE_BYTES, read_key, password)

    def signing_keys(self, name: str) -> tuple[SigningKey, ...]:
        from xcwado.config.signing_keys import read_key_file  # loads joserfc, which most nodes do without

        found = self._load(name, MAX_CERTIFICATE_BYTES, read_key_file)
        if any(key.secret for key in found):
            self.secrets[self.path(name)] = None
        return found

    def secret(self, name: str) -> str:
        self.secrets[self.path(name)] = None
        # The name is not shown: people do put the secret itself where its file's name belongs.
        return decoding.secret(self._disk.read(self.path(name), MAX_SECRET_BYTES))

    def _load(self, name: str, limit: int, parse: Callable[..., T], *arguments: Hashable) -> T:
        path = self.path(name)
        job = (path, parse, arguments)
        if job not in self._parsed:
            try:
                self._parsed[job] = parse(self._disk.read(path, limit), *arguments)
            except Invalid as error:
                self._parsed[job] = error
        result: T | Invalid = self._parsed[job]
        if isinstance(result, Invalid):
            raise _about(path, result)
        return result


def _about(path: Path, error: Invalid) -> Invalid:
    return type(error)(f"{printable(str(path), 300)}: {error}")
