"""Where searches of a folder source and of Orthanc differ.

docs/development/orthanc-differences.md explains each.
"""

from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import NamedTuple

from xcwado.dicom.attributes import ATTRIBUTES, LEVELS


class Question(NamedTuple):
    level: str
    uids: tuple[str, ...]  # of the path
    keys: dict[str, str]


class Difference(NamedTuple):
    question: Question
    samples: list  # of the study, series or instance
    what: str  # status, match, or the tag of a returned attribute
    ours: object
    theirs: object

    def __str__(self):
        level, _, keys = self.question
        names = [sample.name for sample in self.samples[:1]]
        return f"{level} {keys} {names}, {self.what}: {self.ours!r:.70} or {self.theirs!r:.70}"


class Known(NamedTuple):
    title: str
    explains: Callable[[Difference], bool]


def _only_orthanc(difference, holds):
    """It alone has the match, and `holds` of some key's value and the value in a file."""
    pairs = (
        (value, str(sample.dataset.get(keyword) or ""))
        for keyword, value in difference.question.keys.items()
        for sample in difference.samples
        if keyword.isalpha()
    )
    return difference.what == "match" and difference.theirs and any(holds(*pair) for pair in pairs)


def _differs_in_case(key, own):
    return not fnmatchcase(own, key) and fnmatchcase(own.lower(), key.lower())


def _is_of(difference, files):
    return any(fnmatchcase(sample.name, files) for sample in difference.samples)


def _is_misread(d):
    if d.what == "00080008":
        return d.ours == [each.strip() for value in d.theirs for each in value.split("¥")]
    if d.what == "00280008":
        return _is_of(d, "badVR.dcm")
    return d.what == "match" and d.ours and _is_of(d, "rtdose_rle*")


def _is_the_name_in_the_file(d):
    name = str(d.samples[0].dataset.PatientName) if d.what == "00100010" and d.ours else ""
    return not name.isascii() and "=".join(d.ours[0].values()) == name


def _has_key(difference, keyword):
    return keyword in difference.question.keys


def _is_above_the_path(difference):
    attribute = ATTRIBUTES.get(int(difference.what, 16)) if difference.ours is None else None
    return attribute is not None and attribute.level in LEVELS[: len(difference.question.uids)]


KNOWN = (
    Known("Case", lambda d: _only_orthanc(d, _differs_in_case)),
    Known("Empty dates and times", lambda d: _only_orthanc(d, lambda key, own: key[0] == "-" and not own)),
    Known(
        "Percent-encoding",
        lambda d: (
            d.what == "match"
            and d.ours
            and any(" " in v or not v.isascii() for v in d.question.keys.values())
        ),
    ),
    Known(
        "Combined ranges",
        lambda d: d.what == "match" and d.ours and _has_key(d, "StudyDate") and _has_key(d, "StudyTime"),
    ),
    Known(
        "Keys in sequences", lambda d: _has_key(d, "OtherPatientIDsSequence.PatientID") and d.theirs is True
    ),
    Known("Other attributes", lambda d: _has_key(d, "KVP") and d.ours == 400),
    Known(
        "Keys of a lower level",
        lambda d: _has_key(d, "Modality") and (d.question.level, d.ours, d.theirs) == ("studies", 400, {}),
    ),
    Known("Levels that the path names", _is_above_the_path),
    Known("Character set", lambda d: (d.what, d.ours) == ("00080005", ["ISO_IR 192"])),
    Known(
        "A lone star",
        lambda d: (
            d.question.keys == {"PatientID": "*"}
            and d.ours is True
            and "PatientID" not in d.samples[0].dataset
        ),
    ),
    Known("Names outside Latin-1", _is_the_name_in_the_file),
    Known("Odd values", _is_misread),
)
