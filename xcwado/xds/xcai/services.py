"""The state that the XCA-I fronts and backends of one process share."""

from xcwado.net.runtime import Runtime
from xcwado.xds.client.soap_call import AsyncCalls
from xcwado.xds.xcai.staging import StagingArea


class XcaiServices:
    """The staging area, and the asynchronous requests open in either direction. It outlasts reloads."""

    def __init__(self, runtime: Runtime) -> None:
        self.staging = StagingArea(runtime)
        self.async_calls: AsyncCalls = {}  # backend: our calls that await a peer's response
        self.pending_replies = 0  # front: callers' requests that are accepted, and not yet answered
