"""From the command's arguments to its report."""

import argparse
import signal
import sys
from dataclasses import replace
from functools import partial

from xcwado.cli.errors import CommandError
from xcwado.cli.retrieve import node, report
from xcwado.cli.retrieve.handover import hand_over
from xcwado.cli.retrieve.recorder import Recorder
from xcwado.cli.running import STOP_SIGNALS, run_reactor
from xcwado.config.load import examine
from xcwado.config.reading import Reading
from xcwado.config.settings import Limits
from xcwado.consumer.arguments import DEFAULT_PARALLEL, Checker
from xcwado.consumer.client import Reach
from xcwado.consumer.outcome import ConsumerError, Result
from xcwado.consumer.run import Run
from xcwado.consumer.waiting import to_its_end
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContext, contexts_for
from xcwado.text import printable


def run_job(arguments: argparse.Namespace) -> bool:
    """Returns whether all arrived."""
    for number in STOP_SIGNALS:  # until the reactor takes them over
        signal.signal(number, signal.default_int_handler)
    try:
        result = _retrieve(arguments)
    except ConsumerError as error:
        raise CommandError(str(error)) from None
    report.show(result, arguments.out)
    return result.complete


def _retrieve(arguments: argparse.Namespace) -> Result:
    reading = examine(arguments.config) if arguments.config else None
    settings = reading.require() if reading else None
    check = Checker(lambda name: "--" + name.replace("_", "-"), settings.limits if settings else Limits())
    parallel = check.parallel(DEFAULT_PARALLEL if arguments.parallel is None else arguments.parallel)
    wanted = check.wanted(
        arguments.manifests,
        community=arguments.community,
        location=arguments.location,
        study=arguments.study,
        series=arguments.series,
        instance=arguments.instance,
    )
    reach = _reach(arguments, reading, check)
    contexts = contexts_for(settings) if settings else {}

    async def work(recorder: Recorder | None, runtime: Runtime) -> Result:
        witness = partial(recorder.witness, runtime.clock) if recorder else None
        try:
            with report.progress_bar() as progress:
                run = Run(runtime, reach, wanted, arguments.out, witness=witness, progress=progress)
                return await run.run(parallel)
        finally:
            if recorder and settings:
                delivering = hand_over(runtime, recorder.lane, settings, contexts)
                for warning in await to_its_end(delivering):
                    print(f"xcwado: {printable(warning)}", file=sys.stderr)

    return run_reactor(partial(work, Recorder(settings, reach) if settings else None))


def _reach(arguments: argparse.Namespace, reading: Reading | None, check: Checker) -> Reach:
    files = {"--cert": arguments.cert, "--key": arguments.key, "--ca": arguments.ca}
    lacking = [name for name, file in files.items() if file is None]
    if reading and len(lacking) == len(files):
        tls = node.identity(reading)
    elif lacking:
        other = "or none of the three" if reading else "or --config"
        raise CommandError(f"give {' and '.join(lacking)}{' too' if reading else ''}, {other}")
    else:
        tls = check.identity(*files.values())
    if arguments.gateway is not None:
        return check.reach(check.url("gateway", arguments.gateway), tls, arguments.allow_redirect)
    if reading is None:
        raise CommandError("give --gateway, or --config")
    url, for_gateway = node.own_gateway(reading.require(), tls)
    return replace(check.reach(url, tls, arguments.allow_redirect), gateway_tls=TlsContext(for_gateway))
