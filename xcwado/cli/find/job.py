"""From the command's arguments to its list."""

import argparse

from xcwado.cli.find import report
from xcwado.cli.find.search import search_of
from xcwado.cli.recorder import search_log
from xcwado.cli.retrieve.session import Session, as_command


def run_job(arguments: argparse.Namespace) -> bool:
    """Returns whether the list is whole."""
    with as_command():
        session = Session(arguments)
        search = search_of(arguments, session)
        findings = session.run(
            search.first,
            lambda runtime, recorder: search.find(runtime, search_log(runtime, recorder)),
        )
    (report.as_json if arguments.json else report.as_table)(findings)
    return not findings.problems
