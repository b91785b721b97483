"""`retrieve`, the public entry point."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from twisted.internet.defer import Deferred

from xcwado.config.errors import ConfigError
from xcwado.consumer.arguments import DEFAULT_PARALLEL, File, checked_path
from xcwado.consumer.auditing.recorder import Recorder
from xcwado.consumer.client import AllowedServers
from xcwado.consumer.outcome import ConsumerError, Result
from xcwado.consumer.plan import WantedInstances
from xcwado.consumer.run import RetrieveRun
from xcwado.consumer.setup import ConsumerSetup
from xcwado.consumer.token_arguments import TokenArgument
from xcwado.consumer.transfer import RetrieveProtocol
from xcwado.net.runtime import Runtime
from xcwado.node.own_partition import owner_of
from xcwado.refusal import StartError
from xcwado.text import printable

# One value for the gateway; or a value for each server, by "gateway" or an allowed base URL.
TextByServer = str | Mapping[str, str] | None
FileByServer = File | Mapping[str, File] | None


def retrieve(
    reactor: Any,
    /,
    *,
    gateway: str | None = None,
    cert: File | None = None,
    key: File | None = None,
    ca: File | None = None,
    out: File,
    manifests: Iterable[File | bytes] = (),
    community: str | None = None,
    location: str | None = None,
    study: str | None = None,
    series: str | None = None,
    instance: str | None = None,
    allow_redirect: Iterable[str] = (),
    parallel: int = DEFAULT_PARALLEL,
    config: File | None = None,
    protocol: str = "wado-rs",
    documents_per_request: int | None = None,
    transfer_syntax: Iterable[str] = (),
    token: TextByServer = None,
    token_file: FileByServer = None,
    token_url: TextByServer = None,
    client_id: TextByServer = None,
    client_secret_file: FileByServer = None,
    scope: TextByServer = None,
    resource: TextByServer = None,
) -> Deferred[Result]:
    """Fetch the instances that `manifests` list, or a study, series or instance, into the folder `out`.

    Each manifest is a file's name or its contents, and `token` is a bearer token itself. The other arguments
    are the options of `xcwado retrieve`; with `config`, the retrieval is audited. Transfers that are refused
    or break are in the Result. The Deferred fails with ConsumerError if an argument cannot be used, or if a
    file or an audit record cannot be kept. It can be cancelled, and then leaves only whole files.
    """
    lists = {"manifests": manifests, "allow_redirect": allow_redirect, "transfer_syntax": transfer_syntax}
    for name, value in lists.items():
        if isinstance(value, str | bytes | os.PathLike):
            raise TypeError(f"{name} takes a list")
    tokens = list(
        _token_arguments(
            token=token,
            token_file=token_file,
            token_url=token_url,
            client_id=client_id,
            client_secret_file=client_secret_file,
            scope=scope,
            resource=resource,
        )
    )
    runtime, soap = Runtime.of(reactor), protocol == "rad-69"

    def prepare() -> tuple[ConsumerSetup, AllowedServers, RetrieveProtocol, list[WantedInstances]]:
        setup, others = ConsumerSetup(_quoted, config, cert, key, ca), list(allow_redirect)
        if setup.settings:
            _require_owner(setup.settings.audit.spool)
        setup.check.parallel(parallel)
        chosen = setup.check.protocol(protocol, documents_per_request, transfer_syntax)
        wanted = setup.check.wanted(
            manifests,
            community=community,
            location=location,
            study=study,
            series=series,
            instance=instance,
            soap=soap,
            may_be_source=gateway is not None,
        )
        if tokens:
            setup.use_tokens(tokens, {"gateway": setup.gateway_url(gateway, soap=soap)}, others)
        return setup, setup.gateway_at(gateway, others, soap=soap), chosen, wanted

    async def work() -> Result:
        folder = checked_path(_quoted("out"), out)
        setup, servers, chosen, wanted = await runtime.in_thread(prepare)

        async def fetch(runtime: Runtime, recorder: Recorder | None) -> Result:
            run = RetrieveRun(runtime, servers, wanted, folder, protocol=chosen, recorder=recorder)
            return await run.run(parallel)

        undelivered: list[str] = []
        result = await setup.audited(runtime, servers, fetch, undelivered.append)
        return replace(result, warnings=(*result.warnings, *undelivered))

    async def with_public_errors() -> Result:
        try:
            return await work()
        except (ConfigError, StartError) as error:
            raise ConsumerError(printable(str(error), 1000)) from None

    return Deferred.fromCoroutine(with_public_errors())


def _quoted(keyword: str) -> str:
    return f'"{keyword}"'


def _token_arguments(**given: FileByServer) -> Iterator[TokenArgument]:
    for name, value in given.items():
        if value is None:
            continue
        by_server = value if isinstance(value, Mapping) else {"gateway": value}
        for server, each in by_server.items():
            if not isinstance(each, str | os.PathLike):
                raise TypeError(f"{name} takes a string, or a mapping from servers to strings")
            yield TokenArgument(name, server, os.fspath(each))


def _require_owner(spool: Path) -> None:
    """A command run by root acts as the spool's owner, but a library must not change its host's user."""
    with contextlib.suppress(OSError):  # the Recorder makes a spool that is absent, and reports other faults
        if (owner := owner_of(spool).st_uid) != os.geteuid():
            raise ConsumerError(f"only its owner (uid {owner}) can write audit records to {spool}")
