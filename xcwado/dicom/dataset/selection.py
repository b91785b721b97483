"""Reading chosen attributes of a data set, at any depth, into nested dictionaries."""

from collections.abc import Callable
from typing import Any, TypeAlias

from xcwado.dicom.dataset.reader import DataSet, DataSetWalk, Wanted
from xcwado.dicom.dataset.source import DamagedFile, TruncatedFile, read_exactly
from xcwado.dicom.encoding import ITEM, ITEM_END

# For each tag found, the bytes of its value, or the list of its items.
Selection: TypeAlias = dict[int, Any]


def select(data: DataSet, wanted: Wanted, convert: Callable[[int, Selection], object]) -> Selection:
    """Read the `wanted` attributes, as they are stored: a wrong VR does not alter a value.

    `convert` gets each item as soon as it is read, with the tag of its sequence, and returns what to keep of
    it. Raises DamagedFile, also if a wanted attribute comes twice. A file that is cut between two top-level
    elements looks whole, so the caller must check for an attribute that comes after all that it needs.
    """
    walk = DataSetWalk(data, wanted=wanted)
    found: Selection = {}
    sequence = 0
    items: list[object] = []
    stack: list[tuple[Wanted, Selection, int, list[object]]] = []  # the above, outside each open sequence
    for tag, vr, value, at, length, word in walk:
        if not vr:
            if tag == ITEM:
                found = {}
            elif tag != ITEM_END:
                wanted, found, sequence, items = stack.pop()
            elif wanted:
                items.append(convert(sequence, found))
        elif tag in found:
            raise DamagedFile("it has an attribute twice")
        elif vr == "SQ":
            stack.append((wanted, found, sequence, items))
            inner, sequence, items = wanted.get(tag), tag, []
            if inner is not None:
                found[tag] = items
            wanted = inner or {}
        else:
            is_sequence = wanted[tag] is not None
            if is_sequence and length:
                raise DamagedFile("a sequence has a VR with a short length")
            if value is None or word > 1:
                value = read_exactly(data.source, at, length)
            found[tag] = [] if is_sequence else value
    if walk.end == data.start:
        raise TruncatedFile
    return found
