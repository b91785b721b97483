"""Front: the attempts to post the response to one accepted request, or else a fault."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, TypeVar

from twisted.internet.defer import CancelledError, Deferred, DeferredLock
from twisted.logger import Logger
from twisted.python.failure import Failure

from xcwado.audit.events import Party
from xcwado.audit.spool import SpoolFull
from xcwado.config.settings import Limits
from xcwado.gateway.context import CallerContext, ListenerConfig, NodeServices
from xcwado.net.errors import LinkError, describe
from xcwado.net.http1 import Fields
from xcwado.net.records import Piece
from xcwado.net.streamed_post import StreamedPost
from xcwado.refusal import Refusal
from xcwado.xds.soap.addressing import Endpoint
from xcwado.xds.soap.envelope import PLAIN_TYPE, fault_envelope
from xcwado.xds.xcai.front_accepted import (
    ASK_AGAIN,
    OwedFault,
    check_again,
    check_no_forwarding,
    destination,
    fault_endpoint,
)
from xcwado.xds.xcai.front_job import RetrieveJob, RetrievePlan, make_plan
from xcwado.xds.xcai.front_response import TRANSACTIONS, MtomResponse, ResponseAddressing
from xcwado.xds.xcai.front_store import OwnedRequest, RequestStore
from xcwado.xds.xcai.staging import StagingArea

ReplyOutcome = Literal["answered", "fault", "lost"]
Post = TypeVar("Post", bound=StreamedPost)

# Between attempts.
FIRST_WAIT_SECONDS = 5
LONGEST_WAIT_SECONDS = 300
MAX_AGE_SECONDS = 24 * 3600  # an older request gets a fault in place of its images
MAX_CRASHES = 3  # and so does one during whose attempts this many processes have died
_MAX_FAULT_CRASHES = MAX_CRASHES + 2

log = Logger("xcwado")


class ReplyServices(NamedTuple):
    """What the `AsyncResponse`s of one process share."""

    node: NodeServices
    store: RequestStore
    staging: StagingArea
    configs: Mapping[str, ListenerConfig]  # by role; a reload changes it in place
    # A request takes its last chance alone, so that one which ends processes does not use up another's.
    last_chance: DeferredLock


class FirstAttempt(NamedTuple):
    """What only the process that accepted a request has of it."""

    config: ListenerConfig
    fields: Fields
    plan: RetrievePlan | None  # None if the request is owed a fault


class _ResponsePost(StreamedPost):
    """A post that ends in place of sending a refusal, since a fault may have to go to another address."""

    refusal: Refusal | None = None

    def keep_refusal(self, refusal: Refusal, request_id: str) -> tuple[bytes, bytes]:
        self.refusal = refusal
        return PLAIN_TYPE, b""

    def send(self, pieces: Sequence[Piece], size: int, last: bool) -> None:
        if self.refusal is None:
            super().send(pieces, size, last)
        else:
            self.loseConnection()


class AsyncResponse:
    """The answering of one accepted request, by the process that owns it.

    Each attempt is an exchange with its own audit records, since one that breaks has disclosed something too.
    The staged instances serve every attempt, unless the configuration has changed: the request is then
    checked and retrieved again, as it is after a takeover.

    The wait triples between attempts, of which there are `limits.reply_attempts`. A fault gets those that are
    left, and at least one.
    """

    def __init__(self, services: ReplyServices, owned: OwnedRequest, first: FirstAttempt | None) -> None:
        self._services, self._owned, self._first = services, owned, first
        self._node, self._request, self._state = services.node, owned.request, owned.state
        self._fields = first.fields if first else None
        self._job: RetrieveJob | None = None
        self._job_config: ListenerConfig | None = None
        self._route = "-"

    async def run(self) -> ReplyOutcome:
        """Raises CancelledError if the node stops first. The state then says where to go on."""
        try:
            if (first := self._first) is not None:
                self._first = None
                if first.plan is not None:
                    self._open_job(self._context(first.config), first.plan)
                outcome = await self._attempt(first.config)
            else:
                outcome = self._resume()
            while outcome is None:
                outcome = await self._next_attempt()
            return outcome
        finally:
            self._close_job()

    def _resume(self) -> ReplyOutcome | None:
        state = self._state
        state.crashes, state.running = state.crashes + state.running, False
        if state.crashes >= _MAX_FAULT_CRASHES:
            return self._lost(f"the gateway died during {state.crashes} attempts")
        log.info("request {id}: it is still owed an answer, and is resumed", id=self._request.request_id)
        return None

    async def _next_attempt(self) -> ReplyOutcome | None:
        services, state = self._services, self._state
        if (wait := min(state.due - self._node.trail.now(), LONGEST_WAIT_SECONDS)) > 0:
            await self._node.runtime.sleep(wait)
        is_last_chance = state.fault is None and state.crashes == MAX_CRASHES - 1
        async with services.last_chance if is_last_chance else contextlib.nullcontext():
            if self._request.role not in services.configs:
                return self._lost(f"there is no {self._request.role} listener any more")
            state.running = True
            await services.store.save(self._owned, services.configs[self._request.role].settings.limits)
            if self._node.stopping:
                raise CancelledError
            config = services.configs[self._request.role]
            if state.fault is None:
                self._prepare(self._context(config))
            return await self._attempt(config)

    def _context(self, config: ListenerConfig) -> CallerContext:
        request = self._request
        return CallerContext(
            self._node, config, request.request_id, request.caller, request.hops, self._fields or {}
        )

    def _prepare(self, context: CallerContext) -> None:
        """Have a job for this configuration, or else owe a fault."""
        request, config, now = self._request, context.config, self._node.trail.now()
        try:
            if self._state.crashes >= MAX_CRASHES:
                raise Refusal(500, f"the gateway died {self._state.crashes} times while it was answering")
            if now - request.accepted > MAX_AGE_SECONDS:
                raise Refusal(503, f"the gateway could not answer within a day{ASK_AGAIN}")
            check_again(request, config.listener, now)
            if config is not self._job_config:
                plan = make_plan(request.documents, config.listener, config.settings)
                if self._fields is None:
                    check_no_forwarding(request, plan, config.settings)
                self._open_job(context, plan)
        except Refusal as refusal:
            with contextlib.suppress(SpoolFull):
                context.alert(refusal)
            self._owe_fault(refusal)

    def _open_job(self, context: CallerContext, plan: RetrievePlan) -> None:
        self._close_job()
        self._job = RetrieveJob(
            context, self._services.staging, plan, self._request.syntaxes, may_stream=False
        )
        self._job_config, self._route = context.config, plan.route

    def _close_job(self) -> None:
        job, self._job, self._job_config = self._job, None, None
        if job is not None:
            job.close()

    def _owe_fault(self, refusal: Refusal) -> None:
        self._close_job()
        self._state.fault = OwedFault.of(refusal)

    async def _attempt(self, config: ListenerConfig) -> ReplyOutcome | None:
        """Return the outcome, or None when the state for another attempt is saved."""
        context, state, limits = self._context(config), self._state, config.settings.limits
        if state.fault is None:
            outcome = await self._post_response(context, limits)
        else:
            outcome = await self._post_fault(context, state.fault, limits)
        if outcome is None:
            state.running = False
            await self._services.store.save(self._owned, limits)
        return outcome

    async def _post_response(self, context: CallerContext, limits: Limits) -> ReplyOutcome | None:
        request, job = self._request, self._job
        assert job is not None
        post = self._new_post(_ResponsePost, context, request.reply_to)
        exchange = context.new_exchange(post)
        exchange.route, exchange.format_refusal = self._route, post.keep_refusal
        over = _when_over(post)
        addressing = ResponseAddressing(
            TRANSACTIONS[request.role], request.response_id, request.message_id, request.reply_to
        )
        try:
            MtomResponse(context, exchange, job, addressing, post.open).relay()
        except Exception as error:  # noqa: BLE001 - this ends the post, and a fault follows
            exchange.fail(error)
        if (failure := await over) is None:
            return "answered"
        if post.refusal is not None:
            self._owe_fault(post.refusal)
        elif not self._schedule_retry(post, failure, limits):
            log.warn(
                "request {id}: its answer could not be posted to {address}, so a fault is tried: {why}",
                id=request.request_id,
                address=post.remote,
                why=describe(failure),
            )
            self._owe_fault(Refusal(502, "the answer could not be delivered to the ReplyTo address"))
        return None

    async def _post_fault(
        self, context: CallerContext, fault: OwedFault, limits: Limits
    ) -> ReplyOutcome | None:
        request = self._request
        if (to := fault_endpoint(request, context.config.listener)) is None:
            return self._lost(f"its fault has no address that reply_to allows: {fault.cause}")
        refusal = fault.as_refusal()
        envelope = fault_envelope(
            refusal,
            request.request_id,
            request.message_id,
            to.address,
            message_id=fault.message_id,
            extra_headers=to.parameters,
        )
        post = self._new_post(StreamedPost, context, to)
        exchange = context.new_exchange(post)
        exchange.route, exchange.format_refusal = self._route, lambda *_: (PLAIN_TYPE, envelope)
        over = _when_over(post)
        exchange.refuse(refusal)
        if (error := await over) is None:
            return "fault"
        if self._schedule_retry(post, error, limits):
            return None
        return self._lost(f"its fault could not be posted to {post.remote}: {describe(error)}")

    def _new_post(self, kind: type[Post], context: CallerContext, to: Endpoint) -> Post:
        config = context.config
        allowed = destination(to, config.listener)
        assert allowed is not None
        base = allowed[0]
        post = kind(self._node.runtime, *allowed, config.tls, config.settings.limits, context.caller.peer)

        def report_tls_failure(reason: Failure | None) -> None:
            if reason is not None and isinstance(reason.value, LinkError) and reason.value.stage == "tls":
                party = Party(str(base), base.address.host)
                self._node.trail.authentication_failed(party, f"TLS with {base} failed: {reason.value}")

        post.when_over(report_tls_failure)
        return post

    def _schedule_retry(self, post: StreamedPost, error: BaseException, limits: Limits) -> bool:
        """Count a failed attempt. Return False if there is to be no other."""
        state = self._state
        state.attempts += 1
        if post.final or state.attempts >= limits.reply_attempts:
            return False
        asked = error.wait_seconds if isinstance(error, LinkError) else 0
        wait = max(FIRST_WAIT_SECONDS * 3 ** (state.attempts - 1), asked)
        state.due = self._node.trail.now() + min(wait, LONGEST_WAIT_SECONDS)
        return True

    def _lost(self, why: str) -> ReplyOutcome:
        log.error(
            "request {id}: it was accepted, and gets neither an answer nor a fault: {why}",
            id=self._request.request_id,
            why=why,
        )
        return "lost"


def _when_over(post: StreamedPost) -> Deferred[BaseException | None]:
    """Return why the post failed, or None. Cancelling the result breaks the post off."""
    cancelled = False

    def cancel(_: object) -> None:
        nonlocal cancelled
        cancelled = True
        post.loseConnection()

    over: Deferred[BaseException | None] = Deferred(cancel)
    post.when_over(lambda reason: None if cancelled else over.callback(reason.value if reason else None))
    return over
