"""Fetch the instances that manifests list, or a patient's studies, into DIR/study/series/instance.dcm.

A second run fetches only what is missing. The exit status is 1 if an instance is missing, or if a transfer
was refused or broke.
"""

import argparse
from pathlib import Path

from xcwado.cli.find.command import add_identity_options, add_search_options
from xcwado.cli.retrieve.token_options import add_token_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("manifests", nargs="*", metavar="MANIFEST", help="a KOS, as DICOM or DICOM JSON, or a MADO bundle")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the images")
    add("--community", metavar="OID", help="the homeCommunityId of the community that holds them")
    add("--location", metavar="UID", help="the Retrieve Location UID, where no manifest gives one")
    add("--parallel", type=int, metavar="N", help="transfers at a time (default: 4)")

    add_search_options(parser)

    add = parser.add_argument_group("with --study alone, in place of a manifest").add_argument
    add("--series", metavar="UID", help="only this series of it")
    add("--instance", metavar="UID", help="only this instance of that series")

    connection = parser.add_argument_group("connection")
    add = connection.add_argument
    add("--gateway", metavar="URL", help="the initiating gateway's base URL, or with rad-69 a SOAP endpoint")
    add("--protocol", choices=("wado-rs", "rad-69"), default="wado-rs", help="how to ask (default: wado-rs)")
    add_identity_options(connection, "take those four and the XDS registry from a configuration, and audit")
    add(
        "--allow-redirect",
        action="append",
        default=[],
        metavar="URL",
        help="the base URL of a source that a redirect or a Retrieve URL may lead to; may be repeated",
    )
    add_token_options(parser)

    add = parser.add_argument_group("with --protocol rad-69").add_argument
    add("--documents-per-request", type=int, metavar="N", help="instances in one request (default: 100)")
    add(
        "--transfer-syntax",
        action="append",
        default=[],
        metavar="UID",
        help="accept this one, in place of all that are known; may be repeated",
    )


def run(arguments: argparse.Namespace) -> int:
    from xcwado.cli.retrieve.job import run_job  # here, so that no other command waits for treq to load

    return 0 if run_job(arguments) else 1
