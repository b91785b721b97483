"""The communities' gateways, as child processes."""

import contextlib
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from xcwado.cli import twistd
from xcwado.cli.demo.plan import Community
from xcwado.cli.errors import CommandError
from xcwado.net.runtime import Runtime

_START_SECONDS = 60
_STOP_SECONDS = 15
_POLL_SECONDS = 0.05


@dataclass(frozen=True)
class Gateway:
    community: Community
    process: "subprocess.Popen[bytes]"
    log_file: Path

    def is_listening(self) -> bool:
        """Blocking. Raises CommandError if the process has ended."""
        status = self.process.poll()
        log = self.log_file.read_text(encoding="utf-8", errors="replace")
        if status is not None:
            last_words = log.strip().rpartition("\n")[2]
            how = f"was ended by signal {-status}" if status < 0 else f"exited ({status}): {last_words}"
            raise CommandError(f"{self.community.name}'s gateway {how}")
        return bool(twistd.listening(log))


@contextlib.contextmanager
def launch(community: Community, configuration: Path, log_file: Path) -> Iterator[Gateway]:
    """For before the reactor runs. On leaving, the process is killed if it is still there."""
    command = [*twistd.ending_with_parent("TERM"), *twistd.command(configuration, *twistd.FOREGROUND)]
    with log_file.open("wb") as log:
        # In its own session, so that Ctrl-C reaches only the demo, which then stops it in good order.
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
        )
    try:
        yield Gateway(community, process, log_file)
    finally:
        process.kill()
        process.wait()


async def until_listening(runtime: Runtime, gateways: Sequence[Gateway]) -> None:
    deadline = runtime.clock.seconds() + _START_SECONDS
    for gateway in gateways:
        while not await runtime.in_thread(gateway.is_listening):
            if runtime.clock.seconds() > deadline:
                raise CommandError(f"{gateway.community.name}'s gateway did not start in {_START_SECONDS} s")
            await runtime.sleep(_POLL_SECONDS)


async def check_running(runtime: Runtime, gateways: Sequence[Gateway]) -> None:
    for gateway in gateways:
        if gateway.process.poll() is not None:
            await runtime.in_thread(gateway.is_listening)


async def stop(runtime: Runtime, gateways: Sequence[Gateway]) -> None:
    """Give them time to deliver their last records."""
    for gateway in gateways:
        gateway.process.terminate()
    deadline = runtime.clock.seconds() + _STOP_SECONDS
    while any(gateway.process.poll() is None for gateway in gateways) and runtime.clock.seconds() < deadline:
        await runtime.sleep(_POLL_SECONDS)
