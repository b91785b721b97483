"""The DICOM conformance statement gives the UIDs that the code has."""

import re

from twisted.trial.unittest import SynchronousTestCase

from tests.support.shared import ROOT
from xcwado.dicom.dataset.part10 import file_start
from xcwado.dicom.syntaxes import EVERY_SYNTAX, IMPLICIT, NATIVE, compression_of

PAGE = (ROOT / "docs/reference/conformance-statement.md").read_text()


class ConformanceStatement(SynchronousTestCase):
    def test_the_transfer_syntaxes_that_are_converted(self):
        rows = re.findall(
            r"^\| [^|]+ \| (`[^|]+) \| Yes", PAGE.partition("### Transfer syntaxes")[2], re.MULTILINE
        )
        listed = {IMPLICIT + uid.removeprefix(IMPLICIT) for row in rows for uid in re.findall("`(.*?)`", row)}
        self.assertEqual(listed, {uid for uid in EVERY_SYNTAX if uid in NATIVE or compression_of(uid).codec})

    def test_the_implementation_class_uid(self):
        [uid] = re.findall(r"`(2\.25\.\d+)`", PAGE)
        self.assertIn(uid.encode(), file_start(b"1", b"2", b"3"))
