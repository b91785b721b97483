"""Fetch the instances that manifests list, through a gateway, into DIR/study/series/instance.dcm.

A second run fetches only what is missing. The exit status is 1 if an instance is missing, or if a transfer
was refused or broke.
"""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("manifests", nargs="*", metavar="MANIFEST", help="a KOS, as DICOM or DICOM JSON, or a MADO bundle")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the images")
    add("--community", metavar="OID", help="the homeCommunityId of the community that holds them")
    add("--location", metavar="UID", help="the Retrieve Location UID, where no manifest gives one")
    add("--parallel", type=int, metavar="N", help="transfers at a time (default: 4)")

    add = parser.add_argument_group("in place of a manifest").add_argument
    add("--study", metavar="UID", help="a whole study")
    add("--series", metavar="UID", help="only this series of it")
    add("--instance", metavar="UID", help="only this instance of that series")

    add = parser.add_argument_group("connection").add_argument
    add("--gateway", metavar="URL", help="the initiating gateway's base URL")
    add("--cert", metavar="FILE", help="our certificate, and any intermediates")
    add("--key", metavar="FILE", help="its private key")
    add("--ca", metavar="FILE", help="the CAs to trust")
    add("--config", type=Path, metavar="FILE", help="take those four from a configuration, and audit")
    add(
        "--allow-redirect",
        action="append",
        default=[],
        metavar="URL",
        help="the base URL of a source to which the gateway may redirect; may be repeated",
    )


def run(arguments: argparse.Namespace) -> int:
    from xcwado.cli.retrieve.job import run_job  # here, so that no other command waits for treq to load

    return 0 if run_job(arguments) else 1
