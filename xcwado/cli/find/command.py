"""List a patient's imaging studies, from an XDS registry, an MHD server or QIDO-RS.

The exit status is 1 if the search failed, or if the list may lack something.
"""

import argparse
from pathlib import Path

from xcwado.cli.retrieve.token_options import add_token_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of a table")
    add_search_options(parser)
    group = parser.add_argument_group("connection")
    add_identity_options(group, "take those three and the XDS registry from a configuration, and audit")
    group.add_argument(
        "--allow-redirect",
        action="append",
        default=[],
        metavar="URL",
        help="another base URL to which a redirect or a link may lead; may be repeated",
    )
    add_token_options(parser)


def run(arguments: argparse.Namespace) -> int:
    from xcwado.cli.find.job import run_job  # here, so that no other command waits for treq to load

    return 0 if run_job(arguments) else 1


def add_search_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say whose studies to find, and where. `retrieve` has them too."""
    add = parser.add_argument_group("finding a patient's studies").add_argument
    add("--patient", metavar="ID", help="the patient's id")
    add("--issuer", metavar="OID", help="the authority that assigned it")
    add("--mhd", metavar="URL", help="the FHIR base URL of an MHD server, in place of --config's registry")
    add("--qido", metavar="URL", help="the base URL of a DICOMweb server; with --mhd, where its studies are")
    add("--issuer-name", action="append", metavar="NAME", help="the issuer's name in DICOM; may be repeated")
    add(
        "--assume-issuer", action="store_true", help="take studies that name no issuer to be of the given one"
    )
    add("--study", metavar="UID", help="only this study")
    add("--accession", metavar="NUMBER", help="only studies with this accession number")
    add("--accession-issuer", metavar="ISSUER", help="the OID, URI or name of that number's issuer")
    add("--since", metavar="DATE", help="only studies of this day or later, such as 2026-03-01")
    add("--until", metavar="DATE", help="only studies of this day or earlier")
    add("--modality", action="append", metavar="CODE", help="only studies with this one; may be repeated")
    add = parser.add_argument_group("with --qido", "In a name or an id, * and ? are wildcards.").add_argument
    add(
        "--patient-name",
        metavar="NAME",
        help="only this name, such as Doe^J*; find takes it without --patient",
    )
    add("--time", metavar="TIME", help="only studies of this time of day, such as 08:00-12:30")
    add("--referring-physician", metavar="NAME", help="only studies that this physician asked for")
    add("--study-id", metavar="ID", help="only studies with this Study ID")


def add_identity_options(group: "argparse._ArgumentGroup", config_help: str) -> None:
    """Add the options that give the TLS identity. `retrieve` has them too."""
    group.add_argument("--cert", metavar="FILE", help="our certificate, and any intermediates")
    group.add_argument("--key", metavar="FILE", help="its private key")
    group.add_argument("--ca", metavar="FILE", help="the CAs to trust")
    group.add_argument("--config", type=Path, metavar="FILE", help=config_help)
