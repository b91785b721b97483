"""RAD-69 or RAD-75 for a list of instances, with the answer as an ordinary multipart of DICOM.

A peer's labels are not relied on: whoever reads the parts knows each by its own DICOM header.
"""

import secrets
from collections.abc import Iterable
from functools import partial

from xcwado.backends.base import NOT_FOUND, Order, Retrieval, Sink
from xcwado.backends.heads import own_head
from xcwado.backends.http import HttpUpstream
from xcwado.backends.soap.asking import Asking, Mailbox
from xcwado.dicomweb.gate import Gate, instance_reader
from xcwado.dicomweb.header import Header
from xcwado.dicomweb.media import DICOM, MULTIPART
from xcwado.dicomweb.multipart import PartHandler, PartHeaders, closing_delimiter, part_opening
from xcwado.dicomweb.warnings import incomplete
from xcwado.net.records import Piece
from xcwado.refusal import Refusal, unavailable
from xcwado.soap.envelope import BodyHandler
from xcwado.soap.names import RAD_69, RAD_75
from xcwado.soap.request import request_body
from xcwado.soap.response import ABSENT, NO_SYNTAX, ResponseReader


class Ordering(Asking):
    """Passes on each instance that was asked for once, if it is of its study and in a listed syntax.

    A shortfall that is known at the start makes a 206. For one that shows later, the reply breaks, unless the
    caller gave the order itself and so compares for itself.
    """

    def __init__(
        self, http: HttpUpstream, mailbox: Mailbox, order: Order, retrieval: Retrieval, sink: Sink
    ) -> None:
        super().__init__(http, mailbox, RAD_75 if http.is_gateway else RAD_69, retrieval, sink)
        self._order = order
        self._compared = retrieval.order is order
        self._awaited = {document.instance: document for document in order.documents}
        self._gate = Gate(partial(instance_reader, http.limits), self._admit, self)
        self._response = ResponseReader(frozenset(self._awaited), self._gate)
        self._boundary = secrets.token_hex(24).encode()
        self._output: list[Piece] = []
        self._syntax = ""
        self._parts = 0
        self._status_sent = 0

    def request_body(self) -> Iterable[str]:
        return request_body(self._order.documents, self._order.syntaxes)

    def readers(self) -> tuple[BodyHandler, PartHandler]:
        return self._response, self._gate

    def _admit(self, header: Header) -> bool:
        document = self._awaited.get(header.sop_instance)
        if document is None:
            return False
        # Many sources look an instance up by its own UID alone, and the record must name the true study.
        if header.study not in ("", document.study):
            self._order.problems[document.instance] = ABSENT
            return False
        if header.transfer_syntax not in self._order.syntaxes:
            self._order.problems[document.instance] = NO_SYNTAX
            return False
        self._order.problems.pop(document.instance, None)
        del self._awaited[document.instance]
        self._syntax = header.transfer_syntax
        return True

    def part_began(self, _headers: PartHeaders) -> None:
        content_type = b"Content-Type", f"{DICOM}; transfer-syntax={self._syntax}".encode()
        self._output.append(part_opening(self._boundary, [content_type], first=not self._parts))
        self._parts += 1

    def part_data(self, data: bytes, start: int, end: int) -> None:
        self._output.append(memoryview(data)[start:end])

    def part_ended(self) -> None:
        """The next opening, or the closing, ends it."""

    def advanced(self, last: bool) -> None:
        order = self._order
        if last:
            self._response.finish()
            self._explain(self._awaited)
        if last and not self._parts:
            raise self._refusal()
        if self._parts and not self._status_sent:
            self._begin_reply(last)
        if last:
            if self._awaited and self._status_sent == 200 and not self._compared:
                lacking = f"{len(self._awaited)} of {len(order.documents)} instances"
                raise Refusal(502, f"{self.http.called} left out {lacking}, and did not say so at the start")
            self._output.append(closing_delimiter(self._boundary))
        data, self._output = b"".join(self._output), []
        if data and (sink := self.end() if last else self.sink):
            sink.reply_data(data, last)

    def _explain(self, instances: Iterable[str]) -> None:
        for uid in instances:
            self._order.problems.setdefault(uid, self._response.problem_of(uid))

    def _begin_reply(self, last: bool) -> None:
        order, response = self._order, self._response
        if last or (self.message.root_ended and not response.has_inline):
            self._explain(self._awaited.keys() - response.listed)
            order.promised = {d.instance for d in order.documents if d.instance not in order.problems}
            short = len(order.promised) < len(order.documents)
        else:
            short = bool(order.problems) or response.status not in ("", "Success")
        self._status_sent = 206 if short else 200
        warnings = [incomplete("The source did not send every instance")] if short else []
        content_type = f'{MULTIPART}; type="{DICOM}"; boundary={self._boundary.decode()}'
        if self.sink is not None:
            self.sink.reply_started(own_head(self._status_sent, content_type, warnings))

    def _refusal(self) -> Refusal:
        """For when nothing came. A failure says more than an absence."""
        worst = max((self._order.problems[uid] for uid in self._awaited), key=lambda problem: problem.status)
        detail = f"{self.http.upstream.url}: {worst.code}"
        if worst == ABSENT:
            return Refusal(404, NOT_FOUND, detail)
        cause = f"no instance came: {worst.text}"
        return unavailable(cause, detail) if worst.status == 503 else Refusal(worst.status, cause, detail)
