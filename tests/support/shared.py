"""What some tests need from outside the project. They skip without it, except in CI."""

import os
from functools import cache
from pathlib import Path

from lxml import etree
from twisted.trial.unittest import SkipTest

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"


def missing(reason):
    raise (AssertionError if os.environ.get("CI") else SkipTest)(reason)


@cache
def audit_schema():
    path = SHARED / "schemas/audit/dicom2017c.xsd"
    if not path.exists():
        missing("the audit schema, ../shared/schemas/audit/dicom2017c.xsd, is absent")
    return etree.XMLSchema(etree.parse(path))
