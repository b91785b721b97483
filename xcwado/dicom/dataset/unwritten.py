"""Whether the zeros at the end of an instance without pixel data are padding, or space yet to be written.

A copy that reserves its space first has its full size all along, and ends in zeros until it is done.
"""

import re
from collections.abc import Callable

from xcwado.dicom.dataset.reader import DataSet, DataSetWalk
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.encoding import TEXT_VRS, UNDEFINED
from xcwado.dicom.tags import BITS_ALLOCATED, implicit_vr

LEAST_ZEROS = 8  # an element's head or a delimiter can end in fewer

_LONGEST_BLOCK = 4096  # to which a medium pads its files
_NEARBY = 256  # bytes, which is room for the heads of many sequences and items
# Waveforms, presentation states, registrations, reports and documents (PS3.4 B.5)
_NEVER_AN_IMAGE = re.compile(r"1\.2\.840\.10008\.5\.1\.4\.1\.1\.(?:9|11|66|88|104)\.")


def is_unwritten(data: DataSet, sop_class: str, zeros: range, check: Callable[[], None]) -> bool:
    """Whether the file looks like an unfinished copy.

    `zeros` are the offsets of the zeros that end it. `check` is called often, and may raise to cancel.
    """
    walk, top_tag, value_end, in_text = DataSetWalk(data), 0, data.start, False
    try:
        for number, element in enumerate(walk):
            if not number % 1024:
                check()
            if element.vr and not walk.path:
                top_tag = max(top_tag, element.tag)
            if element.vr == "UN" and element.at + 4 > zeros.start and implicit_vr(element.tag) == "SQ":
                return True  # zeros in place of its first item
            if element.at and element.length != UNDEFINED:
                value_end = element.at + element.length
                # One NUL may be a value's own padding.
                in_text = element.vr in TEXT_VRS and value_end - max(element.at, zeros.start) > 1
    except DamagedFile:
        return zeros.start - value_end < _NEARBY  # or else the fault has another cause
    if in_text and value_end < zeros.stop:
        return True
    if walk.end - max(value_end, zeros.start) >= LEAST_ZEROS:  # in place of the rest of a sequence
        return True
    may_be_image = top_tag < BITS_ALLOCATED and not _NEVER_AN_IMAGE.match(sop_class)
    return may_be_image and zeros.stop - walk.end >= _LONGEST_BLOCK
