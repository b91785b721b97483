"""List a patient's imaging studies, from an XDS registry, an MHD server or QIDO-RS.

The exit status is 1 if the search failed, or if the list may lack something.
"""

import argparse

from xcwado.cli.find import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of a table")
    options.add_search(parser, required=True)
    group = parser.add_argument_group("connection")
    options.add_identity(group, "take those three and the XDS registry from a configuration, and audit")


def run(arguments: argparse.Namespace) -> int:
    from xcwado.cli.find.job import run_job  # here, so that no other command waits for treq to load

    return 0 if run_job(arguments) else 1
