"""Write an imaging manifest for each study in a folder of DICOM files.

An unchanged study's manifest is left alone, and a changed one's is replaced. A manifest is kept if it lists
instances that may be in damaged files. The exit status is 1 if a study gets no new manifest that it needs, or
if a DICOM file had to be left out.
"""

import argparse
from pathlib import Path

from xcwado.cli.common import option
from xcwado.cli.manifest.location import location_uid
from xcwado.config import values
from xcwado.dicom.uid import bare


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="the DICOM files, at any depth")
    parser.add_argument(
        "--location",
        type=option(location_uid),
        required=True,
        metavar="UID",
        help="the source's Retrieve Location UID",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the manifests")
    parser.add_argument(
        "--retrieve-url",
        type=option(lambda text: str(values.upstream_url(text))),
        metavar="URL",
        help="a WADO-RS base URL to record for each series; whoever gets the manifest sees it",
    )
    parser.add_argument(
        "--study",
        type=option(lambda text: bare(text, lenient=True)),
        nargs="+",
        action="extend",
        metavar="UID",
        help="only these studies",
    )


def run(arguments: argparse.Namespace) -> int:
    from xcwado.cli.manifest.folder import publish_folder  # here, so that no other command loads pydicom

    ok = publish_folder(
        arguments.folder,
        arguments.out,
        arguments.location,
        arguments.retrieve_url or "",
        arguments.study or [],
    )
    return 0 if ok else 1
