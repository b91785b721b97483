"""A server that is searched: bounded answers, each recorded before anyone sees it."""

import contextlib
import secrets
import zlib
from collections.abc import AsyncIterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

from twisted.internet.defer import CancelledError

from xcwado.audit.events import MINOR_FAILURE, SERIOUS_FAILURE, SUCCESS
from xcwado.config.settings import BaseUrl
from xcwado.consumer.client import Client, Reach
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.waiting import blocking
from xcwado.net.runtime import Runtime

MAX_PAGES = 1000


@dataclass
class Asked:
    """One request, as its record has it."""

    transaction: str
    server: BaseUrl
    text: str  # the query, or a document's id
    community: str = ""
    repository: str = ""
    request_id: str = ""
    outcome: int = SERIOUS_FAILURE
    description: str = "the consumer stopped during this request"


class Log(Protocol):
    """Both are called in a thread, and raise ConsumerError if they cannot record."""

    def began(self, asked: Asked) -> int: ...

    def ended(self, key: int, asked: Asked) -> None: ...


@contextlib.asynccontextmanager
async def recorded(runtime: Runtime, log: Log | None, asked: Asked) -> AsyncIterator[Asked]:
    """The request is sent only once its draft is on the disk."""
    asked.request_id = secrets.token_hex(8)
    key = await blocking(runtime, partial(log.began, asked)) if log else 0
    asked.outcome, asked.description = SUCCESS, ""
    try:
        yield asked
    except TransferFailed as error:
        asked.outcome, asked.description = error.outcome, str(error)
        raise
    except CancelledError:
        asked.outcome, asked.description = MINOR_FAILURE, "the request was interrupted"
        raise
    except Exception:
        asked.outcome, asked.description = SERIOUS_FAILURE, "the consumer failed"
        raise
    finally:
        if log:
            await blocking(runtime, partial(log.ended, key, asked))


class Answer(NamedTuple):
    status: int
    url: str  # after any redirects
    content_type: str
    warnings: list[str]
    body: bytes


class Server:
    """Links and redirects lead only under its base URL. Close it when done."""

    def __init__(self, runtime: Runtime, reach: Reach, log: Log | None) -> None:
        self.runtime, self.limits, self.base, self.name = runtime, reach.limits, reach.gateway, reach.name
        self._client = Client(runtime, reach)
        self._log = log

    def asking(
        self, transaction: str, text: str, community: str = ""
    ) -> contextlib.AbstractAsyncContextManager[Asked]:
        return recorded(self.runtime, self._log, Asked(transaction, self.base, text, community))

    async def get(self, asked: Asked, target: str, accept: str) -> Answer:
        """`target` follows the base URL. Raises TransferFailed."""
        most, body = self.limits.manifest_bytes, bytearray()
        reply = await self._client.get(target, asked.request_id, lambda _: None, accept, (200, 204, 206))
        with contextlib.closing(reply):
            while len(body) <= most and (data := await reply.read()):
                body += data
        whole = bytes(body)
        if reply.gzipped and 0 < len(whole) <= most:
            whole = await blocking(self.runtime, partial(_inflated, whole, most))
        if len(whole) > most:
            raise TransferFailed(f"{self.name} sent an answer of more than {most:,} bytes")
        return Answer(reply.status, reply.url, reply.header("Content-Type"), reply.headers("Warning"), whole)

    async def close(self) -> None:
        await self._client.close()


def _inflated(data: bytes, most: int) -> bytes:
    inflater = zlib.decompressobj(16 + zlib.MAX_WBITS)
    with contextlib.suppress(zlib.error):
        whole = inflater.decompress(data, most + 1)
        if inflater.eof or len(whole) > most:
            return whole
    raise TransferFailed("a compressed answer is damaged or cut short")
