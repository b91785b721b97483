"""The demo's viewer, which is the public consumer and nothing more."""

from dataclasses import dataclass
from functools import partial

from xcwado.cli.demo.plan import Study
from xcwado.cli.demo.stage import Stage
from xcwado.cli.errors import CommandError
from xcwado.consumer import ConsumerError, Result, retrieve
from xcwado.net.runtime import Runtime


@dataclass(frozen=True)
class Retrieval:
    study: Study
    listed: Result  # by the manifest
    direct: Result | None = None  # of the unpublished instance, by its UIDs


async def view(runtime: Runtime, stage: Stage, study: Study) -> Retrieval:
    ca, cert, key = stage.viewer_files
    ask = partial(
        retrieve,
        runtime.reactor,
        gateway=stage.base_url,
        cert=cert,
        key=key,
        ca=ca,
        out=stage.retrieved,
        community=study.community.oid,
    )
    try:
        listed = await ask(manifests=[stage.manifests[study]])
        if study.unpublished is None:
            return Retrieval(study, listed)
        _, series, instance = study.unpublished.key
        direct = await ask(
            location=study.community.location, study=study.uid, series=series, instance=instance
        )
    except ConsumerError as error:
        raise CommandError(str(error)) from None
    return Retrieval(study, listed, direct)
