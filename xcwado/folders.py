"""Listing a folder of images or manifests, without its hidden folders and deleted files. Blocking.

Snapshots, waste baskets and the working folders of copying tools hold old, deleted or unfinished copies. They
are passed over by name, at any depth below the folder that was asked for. An image file with a hidden name
counts (`entries`), since its study would seem whole without it. A manifest does not (`files_below`), since it
would publish what it lists.
"""

import contextlib
import os
from collections.abc import Iterator

# In lower case. A name added here needs a migration in `backends.folder.index.schema` to drop its rows.
HIDDEN_NAMES = frozenset(
    {
        b"#recycle",
        b"#snapshot",
        b"$recycle.bin",
        b"@eadir",
        b"@recently-snapshot",
        b"@recycle",
        b"__macosx",
        b"lost+found",
        b"recycler",
        b"system volume information",
        b"~snapshot",
    }
)
_DELETED = (b".nfs", b".fuse_hidden", b".smbdelete")  # prefixes for a file deleted while still open


def is_hidden(name: bytes) -> bool:
    return name.startswith(b".") or name.lower() in HIDDEN_NAMES


def entries(folder: bytes) -> Iterator[os.DirEntry[bytes]]:
    """The entries directly in a folder, except hidden folders and deleted files. Raises OSError."""
    with os.scandir(folder) as listed:
        yield from (e for e in listed if not (is_hidden(e.name) and _is_passed_over(e)))


def _is_passed_over(hidden: os.DirEntry[bytes]) -> bool:
    return hidden.is_dir(follow_symlinks=False) or hidden.name.startswith(_DELETED)


def files_below(root: bytes) -> Iterator[bytes]:
    """The paths of all entries but folders and hidden files, at any depth. Links to folders are not followed.

    Raises OSError if `root` cannot be read. An unreadable folder below it is passed over.
    """
    waiting = [root]
    while waiting:
        folder = waiting.pop()
        with contextlib.nullcontext() if folder == root else contextlib.suppress(OSError):
            for entry in entries(folder):
                if entry.is_dir(follow_symlinks=False):
                    waiting.append(entry.path)
                elif not is_hidden(entry.name):
                    yield entry.path
