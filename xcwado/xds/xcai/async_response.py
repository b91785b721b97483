"""An asynchronous answer: posted to the caller's ReplyTo, and again if that fails.

Each attempt is an exchange with records of its own, since one that breaks has disclosed something too.
"""

from twisted.logger import Logger
from twisted.python.failure import Failure

from xcwado.audit.events import Party
from xcwado.config.settings import BaseUrl
from xcwado.gateway.context import RequestContext
from xcwado.net.connect import LinkError
from xcwado.net.posting import StreamedPost
from xcwado.refusal import Refusal
from xcwado.xds.soap.writing import PLAIN_TYPE, fault_envelope
from xcwado.xds.xcai.job import RetrieveJob
from xcwado.xds.xcai.response import MtomResponse, ResponseAddressing
from xcwado.xds.xcai.services import XcaiServices

FIRST_WAIT_SECONDS = 5
LONGEST_WAIT_SECONDS = 300

log = Logger("xcwado")


class AsyncResponse:
    """An accepted asynchronous request, from its first attempt to its last."""

    def __init__(
        self,
        context: RequestContext,
        services: XcaiServices,
        gathering: RetrieveJob,
        heading: ResponseAddressing,
        base: BaseUrl,
        target: str,
    ) -> None:
        self._context, self._gathering, self._heading = context, gathering, heading
        self._base, self._target = base, target
        self._services = services
        self._attempts = 0

    def start(self) -> None:
        self._services.pending_replies += 1
        self._attempt(0)

    def _attempt(self, wait: float) -> None:
        context, heading = self._context, self._heading
        runtime, config = context.node.runtime, context.config
        self._attempts += 1
        posting = StreamedPost(
            runtime, self._base, self._target, config.tls, config.settings.limits, context.request.peer
        )
        exchange = context.new_exchange(posting)
        exchange.route = context.exchange.route

        def wording(refusal: Refusal, request_id: str) -> tuple[bytes, bytes]:
            posting.final = True
            return PLAIN_TYPE, fault_envelope(refusal, request_id, heading.relates_to, heading.to)

        async def ready() -> None:
            if wait:
                await runtime.sleep(wait)
            await posting.open()

        exchange.wording = wording
        posting.when_over(lambda reason: self._over(posting, reason, wait))
        try:
            MtomResponse(context, exchange, self._gathering, heading, ready).relay()
        except Exception as error:  # noqa: BLE001 - it posts a fault, whose end frees the rest
            exchange.fail(error)

    def _over(self, posting: StreamedPost, reason: Failure | None, waited: float) -> None:
        context, base = self._context, self._base
        if reason is not None and isinstance(reason.value, LinkError) and reason.value.stage == "tls":
            party = Party(str(base), base.address.host)
            context.node.trail.authentication_failed(party, f"TLS with {base} failed: {reason.value}")
        if reason and not posting.final and self._attempts < context.config.settings.limits.reply_attempts:
            asked = reason.value.wait_seconds if isinstance(reason.value, LinkError) else 0
            self._attempt(min(max(waited * 3 or FIRST_WAIT_SECONDS, asked), LONGEST_WAIT_SECONDS))
            return
        if reason is not None:
            log.warn(
                "request {id}: its answer could not be posted to {base}", id=context.request_id, base=base
            )
        self._services.pending_replies -= 1
        self._gathering.close()
