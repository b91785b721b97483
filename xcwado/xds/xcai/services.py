"""The state that the XCA-I fronts and backends of one process share."""

from collections.abc import Mapping

from xcwado.config.settings import Settings, Upstream
from xcwado.gateway.context import ListenerConfig, NodeServices
from xcwado.xds.client.soap_call import AsyncCalls
from xcwado.xds.xcai.backend_handover import Handovers
from xcwado.xds.xcai.front_pending import PendingReplies
from xcwado.xds.xcai.staging import StagingArea

ACCEPTED_FOLDER, SOCKETS_FOLDER = "accepted", "sockets"  # in the spool


class XcaiServices:
    """The staging area, and the asynchronous requests open in either direction. It outlasts reloads.

    `worker` is the number of this worker, or 0 in the main process.
    """

    def __init__(self, node: NodeServices, settings: Settings, worker: int) -> None:
        spool = settings.audit.spool
        self.staging = StagingArea(node.runtime)
        # Backend: our calls that await a peer's response, and the way to those of other workers.
        self.async_calls = AsyncCalls(worker)
        self.handovers = Handovers(node.runtime, spool / SOCKETS_FOLDER, self.async_calls)
        # Front: callers' requests that are accepted, and not yet answered.
        self.pending_replies = PendingReplies(node, spool / ACCEPTED_FOLDER, self.staging)

    def configure(self, settings: Settings, configs: Mapping[str, ListenerConfig]) -> None:
        """Call it once the listeners serve, and after each reload."""
        self.pending_replies.configure(configs)
        places = (*settings.communities.values(), *settings.sources.values())
        if self.async_calls.worker and any(isinstance(each, Upstream) and each.reply_url for each in places):
            self.handovers.listen()

    def close(self) -> None:
        self.pending_replies.close()
        self.handovers.close()
