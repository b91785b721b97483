"""Run three communities on this machine, publish studies, and retrieve them by manifest.

Each is a real gateway with throwaway certificates, serving some of pydicom's sample files. The demo checks
every image against its original, that an unpublished one stays home, and the audit trail against the
patients. It fails if anything differs.
"""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--once", action="store_true", help="exit after the checks, instead of staying up")
    parser.add_argument("--dir", type=Path, help="keep the configurations, logs and retrieved images here")


def run(arguments: argparse.Namespace) -> int:
    # Here, so that --help and the other subcommands do not wait for pydicom and treq to load.
    from xcwado.cli.demo.runner import run_demo

    run_demo(arguments.dir, arguments.once)
    return 0
