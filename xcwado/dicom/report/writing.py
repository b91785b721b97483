"""A report as HTML, plain text or XML, in UTF-8 (PS3.18 8.7.4). No I/O.

Text from the file stays text. The page has no script and loads nothing, and in plain text no value can pass
for a line of its own.
"""

import re
from collections.abc import Callable, Iterable, Iterator

from xcwado.dicom.dataset.source import PIECE
from xcwado.dicom.report.model import CodedEntry, LabelledText, ReadableReport, ReportItem
from xcwado.text import escaped

HTML, PLAIN_TEXT, XML_TEXT = "text/html", "text/plain", "text/xml"

_LINE_BREAK = re.compile("\r\n|\n\r|[\n\r\v\f\x85\u2028\u2029]")
# Control characters, and those that would reorder the text around them.
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# The policy is in the page too, since a part of a multipart or a saved file has no headers.
_PAGE_START = """<!DOCTYPE html>
<html><head><meta charset="utf-8"/>
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'"/>
<meta name="viewport" content="width=device-width"/>
<style>
body { font-family: sans-serif; line-height: 1.4; margin: 1.5em; overflow-wrap: anywhere }
bdi { white-space: pre-wrap }
small, i, .detail { color: #555 }
th { text-align: left; vertical-align: top; padding-right: 1em }
ul { list-style: none; margin: 0; padding-left: 1.2em; border-left: 1px solid #ccc }
li { margin: .3em 0 }
.detail { font-size: smaller }
.caution { border: 2px solid #b00; background: #fee; padding: .4em; font-weight: bold }
:target { background: #ffc }
</style>
"""


def _clean(text: str) -> str:
    return _CONTROL.sub("\ufffd", _LINE_BREAK.sub("\n", text))


def _markup(text: str) -> str:
    return escaped(_clean(text))


def _relationship(item: ReportItem) -> str:
    """In words. CONTAINS goes without saying, as the item is shown inside its parent."""
    words = "" if item.relationship == "CONTAINS" else item.relationship.lower()
    return words and f"({words})"


def _name(item: ReportItem) -> CodedEntry:
    return item.name if any(item.name) else CodedEntry(item.value_type)


def _nested(
    items: Iterable[ReportItem], opening: Callable[[ReportItem], Iterable[str]], end: str
) -> Iterator[str]:
    """The `opening` of each item, with `end` after the last of its descendants."""
    depth = -1
    for item in items:
        yield end * (depth + 1 - item.depth)
        yield from opening(item)
        depth = item.depth
    yield end * (depth + 1)


# HTML


def _isolated(text: str) -> str:
    """Text in an element that keeps its direction of writing from moving the numbers beside it."""
    return text and f"<bdi>{_markup(text)}</bdi>"


def _html_code(code: CodedEntry, element: str = "span") -> str:
    meaning = code.meaning and f"<{element}>{_isolated(code.meaning)}</{element}>"
    return _joined(meaning, code.identifier and f"<small>{_isolated(code.identifier)}</small>")


def _joined(*words: str) -> str:
    return " ".join(filter(None, words))


def _html_item(item: ReportItem) -> Iterator[str]:
    value = _joined(_isolated(item.value), _html_code(item.code))
    if item.target:
        value = f'<a href="#item-{_markup(item.target)}">{value}</a>'
    relationship = _relationship(item) and f"<i>{_isolated(_relationship(item))}</i>"
    name = _html_code(_name(item), "b")
    line = _joined(relationship, name + ":" * bool(name and value), value)
    yield f'<ul><li id="item-{item.position}"><small>{item.position}</small> {line}\n'
    for label, text in item.details:
        yield f'<div class="detail">{_markup(label)}: {_isolated(text)}</div>\n'


def _html(report: ReadableReport) -> Iterator[str]:
    cautions = (flag.text for flag in report.flags if flag.caution)
    yield f"{_PAGE_START}<title>{_markup(' - '.join([report.title, *cautions]))}</title></head>\n"
    yield f"<body><h1>{_isolated(report.title)}</h1>\n"
    for label, text, caution in report.flags:
        yield f'<p class="{"caution" if caution else "flag"}">{label}: {_isolated(text)}</p>\n'
    if report.notice:
        yield f'<p class="caution">{_markup(report.notice)}</p>\n'
    yield "<table>\n"
    for label, text in report.header:
        yield f"<tr><th>{_markup(label)}</th><td>{_isolated(text)}</td></tr>\n"
    yield "</table><hr/>\n"
    yield from _nested(report.items, _html_item, "</li></ul>\n")
    yield "</body></html>\n"


# Plain text


def _lines(indent: str, text: str) -> Iterator[str]:
    """One entry. Its further lines are marked."""
    for number, line in enumerate(_clean(text).split("\n")):
        yield f"{indent}{'  | ' if number else ''}{line}\n"


def _plain_text(report: ReadableReport) -> Iterator[str]:
    yield from _lines("", report.title)
    yield "\n"
    for label, text, caution in report.flags:
        yield from _lines("", f"*** {label}: {text} ***" if caution else f"{label}: {text}")
    if report.notice:
        yield from _lines("", f"*** {report.notice} ***")
    yield "\n"
    for label, text in report.header:
        yield from _lines("", f"{label}: {text}")
    yield "\n"
    for item in report.items:
        indent, name, value = "  " * item.depth, str(_name(item)), _joined(item.value, str(item.code))
        line = _joined(item.position, _relationship(item), name + ":" * bool(name and value), value)
        yield from _lines(indent, line)
        for label, text in item.details:
            yield from _lines(indent + "  ", f"- {label}: {text}")


# XML


def _attributes(**values: str) -> str:
    return "".join(f' {name}="{_markup(value)}"' for name, value in values.items() if value)


def _xml_code(element: str, code: CodedEntry) -> str:
    attributes = _attributes(code=code.value, scheme=code.scheme)
    return f"<{element}{attributes}>{_markup(code.meaning)}</{element}>" if any(code) else ""


def _xml_attributes(attributes: Iterable[LabelledText]) -> Iterator[str]:
    return (
        f"<attribute{_attributes(name=label)}>{_markup(text)}</attribute>\n" for label, text in attributes
    )


def _xml_item(item: ReportItem) -> Iterator[str]:
    about = _attributes(
        position=item.position, relationship=item.relationship, type=item.value_type, target=item.target
    )
    value = item.value and f"<value>{_markup(item.value)}</value>"
    code = _xml_code("units" if item.value_type == "NUM" else "code", item.code)
    yield f"<item{about}>{_xml_code('name', item.name)}{value}{code}\n"
    yield from _xml_attributes(item.details)


def _xml(report: ReadableReport) -> Iterator[str]:
    yield f'<?xml version="1.0" encoding="UTF-8"?>\n<report><title>{_markup(report.title)}</title>\n'
    for label, text, caution in report.flags:
        yield f"<flag{_attributes(name=label, caution=str(caution).lower())}>{_markup(text)}</flag>\n"
    if report.notice:
        yield f"<notice>{_markup(report.notice)}</notice>\n"
    yield from _xml_attributes(report.header)
    yield from _nested(report.items, _xml_item, "</item>\n")
    yield "</report>\n"


_WRITERS = {HTML: _html, PLAIN_TEXT: _plain_text, XML_TEXT: _xml}
REPORT_TYPES = tuple(_WRITERS)  # the default first


def write_report(report: ReadableReport, media_type: str) -> Iterator[bytes]:
    """Yield the report in pieces, as one of REPORT_TYPES."""
    output = bytearray()
    for text in _WRITERS[media_type](report):
        output += text.encode()
        while len(output) >= PIECE:
            yield bytes(output[:PIECE])
            del output[:PIECE]
    yield bytes(output)
