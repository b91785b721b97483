"""Reading the files that a configuration names, each of them once."""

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
    """The file access that reading a configuration needs.

    Both methods may block. They raise Invalid, with a message that does not repeat the path.
    """

    def read(self, path: Path, limit: int) -> bytes: ...

    def check_folder(self, path: Path) -> None: ...


class ConfigFiles:
    """Parsers, for `Entry.value`, of values that are the name of a file or folder.

    A relative name is taken from `base`, the configuration's own folder. Each method raises Invalid.
    `secrets` collects the files that hold keys, passwords and tokens.
    """

    def __init__(self, disk: Disk, base: Path) -> None:
        self._disk = disk
        self._base = base
        self._parsed: dict[Hashable, Any] = {}
        self.secrets: dict[Path, None] = {}  # in the order of their first use

    def path(self, name: str) -> Path:
        """The path alone, which need not exist yet."""
        if name.startswith("~"):
            raise Invalid('"~" is not expanded; write the whole path')
        return self._base / name

    def folder(self, name: str) -> Path:
        path = self.path(name)
        try:
            self._disk.check_folder(path)
        except Invalid as error:
            raise _with_path(path, error) from None
        return path

    def certificates(self, name: str) -> tuple[bytes, ...]:
        return self._load(name, MAX_CERTIFICATE_BYTES, read_certificates)

    def crls(self, name: str) -> tuple[bytes, ...]:
        return self._load(name, MAX_CRL_BYTES, read_crls)

    def key(self, name: str, password: str | None) -> PrivateKey:
        self.secrets[self.path(name)] = None
        return self._load(name, MAX_CERTIFICATE_BYTES, read_key, password)

    def signing_keys(self, name: str) -> tuple[SigningKey, ...]:
        from xcwado.config.signing_keys import read_key_file  # loads joserfc, which most nodes do not need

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
        cache_key = (path, parse, arguments)
        if cache_key not in self._parsed:
            try:
                self._parsed[cache_key] = parse(self._disk.read(path, limit), *arguments)
            except Invalid as error:
                self._parsed[cache_key] = error
        result: T | Invalid = self._parsed[cache_key]
        if isinstance(result, Invalid):
            raise _with_path(path, result)
        return result


def _with_path(path: Path, error: Invalid) -> Invalid:
    return type(error)(f"{printable(str(path), 300)}: {error}")
