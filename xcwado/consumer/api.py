"""`retrieve`, the public entry point."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from twisted.internet.defer import Deferred

from xcwado.config.settings import Limits
from xcwado.consumer.arguments import DEFAULT_PARALLEL, ArgumentChecker, File
from xcwado.consumer.outcome import Result
from xcwado.consumer.run import RetrieveRun
from xcwado.net.runtime import Runtime


def retrieve(
    reactor: Any,
    /,
    *,
    gateway: str,
    cert: File,
    key: File,
    ca: File,
    out: File,
    manifests: Iterable[File | bytes] = (),
    community: str | None = None,
    location: str | None = None,
    study: str | None = None,
    series: str | None = None,
    instance: str | None = None,
    allow_redirect: Iterable[str] = (),
    parallel: int = DEFAULT_PARALLEL,
) -> Deferred[Result]:
    """Fetch the instances that `manifests` list, or a study, series or instance, into the folder `out`.

    Each manifest is a file's name or its contents. The other arguments are the options of `xcwado retrieve`.
    Transfers that are refused or break are in the Result. The Deferred fails with ConsumerError if an
    argument cannot be used or a file cannot be kept. It can be cancelled, and then leaves only whole files.
    """
    for name, value in (("manifests", manifests), ("allow_redirect", allow_redirect)):
        if isinstance(value, str | bytes | os.PathLike):
            raise TypeError(f"{name} takes a list")
    runtime, check = Runtime.of(reactor), ArgumentChecker(lambda name: f'"{name}"', Limits())

    def prepare() -> RetrieveRun:
        wanted = check.wanted(
            manifests, community=community, location=location, study=study, series=series, instance=instance
        )
        servers = check.allowed_servers(
            check.url("gateway", gateway), check.identity(cert, key, ca), allow_redirect
        )
        return RetrieveRun(runtime, servers, wanted, Path(out))

    async def work() -> Result:
        check.parallel(parallel)
        return await (await runtime.in_thread(prepare)).run(parallel)

    return Deferred.fromCoroutine(work())
