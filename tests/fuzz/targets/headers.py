"""The values of HTTP header fields."""

from functools import partial

from tests.fuzz.target import LIMITS, expect, target
from xcwado.backends.patients.reply import patient_headers, read_patient_headers
from xcwado.dicomweb import media
from xcwado.dicomweb.media import Offer, acceptable, byte_range
from xcwado.dicomweb.rendering import choose_format
from xcwado.dicomweb.warnings import WarningKind, read_warning
from xcwado.gateway import cors, routing
from xcwado.net import retry_after
from xcwado.refusal import Refusal

header_target = partial(target, largest=LIMITS.header_bytes)

_OFFERS = (Offer(media.DICOM, True, "1.2.840.10008.1.2.1"), Offer("image/png", False))
_ORIGIN = "https://viewer.test"
_NOT_IN_A_FIELD = bytes([*range(9), *range(11, 32), 127])


def _lines(data):
    """As they would come out of the HTTP parser, which refuses control characters."""
    return [line.strip() for line in data.translate(None, _NOT_IN_A_FIELD).split(b"\n")]


@header_target(
    'multipart/related; type="application/dicom"; boundary="a \\"b\\""',
    "Application/DICOM+json;charset=utf-8 ; transfer-syntax=*",
)
def media_type(data):
    found = media.parse_media_type(_lines(data)[0].decode("latin-1"))
    if found.name:
        expect(media.parse_media_type(str(found)) == found, "written out, it reads otherwise")
    return found.name and found


@header_target(
    'multipart/related; type="application/dicom"; transfer-syntax=*, image/*;q=0.5\n*/*;q=0',
    'application/zip;a="b\\"c", multipart/related; type=image/png',
    'multipart/related; type="image/jpeg; transfer-syntax=1.2.840.10008.1.2.4.50";q=.9',
    refusals=Refusal,
)
def accept(data):
    lines = _lines(data)
    ranges = media.preferences(lines)
    respelt = [media.requote_accept(line, quoted) for line in lines for quoted in (True, False)]
    return respelt, acceptable(ranges, _OFFERS), choose_format(ranges, several=False)


@header_target("br, gzip;q=0.5", "deflate\nGZIP , identity;q=0")
def accept_encoding(data):
    return media.accepts_gzip(_lines(data))


@header_target("bytes=0-99", "bytes=-5", " Bytes = 900- ", refusals=Refusal)
def byte_ranges(data):
    found = byte_range(_lines(data), 1000)
    expect(found is None or 0 <= found[0] < found[1] <= 1000, "the range is not inside the value")
    return found


@header_target(
    '299 pacs.test:8042: "There are 3 additional results that can be requested"',
    '199 archive "see https://10.0.0.1/a, [fe80::1]:80 or db.inner.test:5432 about 1.2.3.4.5"',
)
def warning(data):
    written = read_warning(_lines(data)[0], ["pacs.test"], WarningKind.NOTE).header("gateway")
    expect(written.decode("ascii").isprintable() and written.count(b'"') == 2, "it is not one quoted text")
    return written


@header_target("1.1 xcwado-initiating-2.999.1, 1.0 proxy.test (a, comment)\nHTTP/1.1 other:80")
def via(data):
    hops = routing.hops_so_far(_lines(data))
    expect(all(hop.isascii() and hop.isprintable() for hop in hops), "a hop cannot be sent on")
    return hops and (hops, routing.first_community(hops))


@header_target(f"{_ORIGIN}\nauthorization, x-request-id\naccept", refusals=Refusal)
def cors_preflight(data):
    origin, *asked = _lines(data)
    fields = {b"origin": [origin], b"access-control-request-method": [b"GET"]}
    return cors.preflight(
        b"OPTIONS", fields | {b"access-control-request-headers": asked}, frozenset([_ORIGIN])
    )


@header_target("120", "Fri, 31 Dec 2027 23:59:59 GMT", "Friday, 31-Dec-27 23:59:59 +0100")
def retry_after_value(data):
    line = _lines(data)[0]
    written, seconds = retry_after.validated(line), retry_after.seconds_to_wait(line.decode("latin-1"), 0)
    expect((written is None) == (seconds is None), "it is both valid and not")
    expect(written is None or written.decode("ascii").isprintable(), "it cannot be sent on")
    return written


@header_target(
    "id=P%2C1&issuer=NORTH&name=M%C3%BCller%5EZo&sop_class=1.2&instances=3, instances=1\nid=2&instances=1"
)
def patient_header(data):
    told = read_patient_headers({b"x-patient": _lines(data)})
    if lines := [value for _, value in patient_headers(told)]:
        expect(read_patient_headers({b"x-patient": lines}) == told, "told on, it names another patient")
    return told
