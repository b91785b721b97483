"""What all the XCA-I listeners and backends of one process share. It outlasts reloads."""

from xcwado.net.runtime import Runtime
from xcwado.xds.client.soap_call import AsyncCalls
from xcwado.xds.xcai.staging import StagingArea


class XcaiServices:
    """The room for staged instances, and the asynchronous requests that are open in either direction."""

    def __init__(self, runtime: Runtime) -> None:
        self.staging = StagingArea(runtime)
        self.async_calls: AsyncCalls = {}  # our own requests that await a peer's answer
        self.pending_replies = 0  # callers' requests that are accepted, and not yet answered
