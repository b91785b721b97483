"""The consumer's reading of a RAD-69 response, whose errors and warnings it quotes."""

from types import SimpleNamespace

from tests.fuzz.target import LIMITS, Parts, expect, target
from tests.support.soap import ID, MTOM, RAD_69, Wish, answering
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.rad69.response import SoapUnpacker

_ASKED = SimpleNamespace(action=RAD_69, id=ID)
_UIDS = "1.1", "1.2", "1.3"
_SENT = [(Wish(uid), b"an instance") for uid in _UIDS[:2]]
_ERRORS = [("1.3", "XDSMissingDocument"), ("other", "XDSRepositoryError")]


class _Files(Parts):
    def finish(self):
        expect(self._open is None, "a part that had not ended would be kept")


@target(
    answering(_ASKED, _SENT, _ERRORS, inline=[1]),
    answering(_ASKED, _SENT, _ERRORS, root_last=True).replace(
        b"errorCode=", b'severity="Warning" errorCode='
    ),
    refusals=TransferFailed,
    streaming=True,
)
def consumer_soap_response(chunks):
    reply = SimpleNamespace(status=200, gzipped=False, header=lambda _: MTOM, quotable=str)
    files = _Files()
    unpacker = SoapUnpacker(files, reply, _UIDS, ID, "the peer", LIMITS)
    for chunk in chunks:
        unpacker.feed(chunk)
    unpacker.finish(True)
    lines = [*unpacker.response.warning_lines, *(unpacker.response.absence_of(uid).cause for uid in _UIDS)]
    expect(all(line and line.isprintable() for line in lines), "a quotation is not one printable line")
    return lines, files.ended
