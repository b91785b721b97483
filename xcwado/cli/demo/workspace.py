"""The folder that the demo writes in, which may also hold files of the user's. Blocking."""

import contextlib
import fcntl
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from xcwado.cli.errors import CommandError

_LEDGER = ".xcwado-demo"


class Workspace:
    """Keeps a ledger of the names that the demo has used, so that a later run replaces only those."""

    def __init__(self, root: Path, ledger: TextIO) -> None:
        self.root = root
        self._ledger = ledger
        ledger.seek(0)
        self._ours = set(ledger.read().splitlines())

    def claim(self, name: str) -> Path:
        """A path that the demo may write to."""
        path = self.root / name
        if path.is_symlink() or (name not in self._ours and os.path.lexists(path)):
            raise CommandError(f"{path} is not the demo's own: move it, or choose another --dir")
        if name not in self._ours:
            self._ours.add(name)
            print(name, file=self._ledger, flush=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path


@contextlib.contextmanager
def open_workspace(folder: Path | None) -> Iterator[Workspace]:
    """Without `folder`, a temporary one that is removed afterwards."""
    with contextlib.ExitStack() as stack:
        root = (folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="xcwado-")))).absolute()
        if root.exists() and not root.is_dir():
            raise CommandError(f"{root} is not a folder")
        root.mkdir(parents=True, exist_ok=True)
        ledger = stack.enter_context((root / _LEDGER).open("a+", encoding="utf-8", errors="replace"))
        try:
            fcntl.flock(ledger, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CommandError(f"another demo is running in {root}") from None
        yield Workspace(root, ledger)
