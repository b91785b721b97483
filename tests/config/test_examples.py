"""The example configurations and the reference page stay true."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from twisted.trial.unittest import SynchronousTestCase

from tests.config.support import EXAMPLES, FILES
from xcwado.config.load import load


class ExampleTests(SynchronousTestCase):
    def load(self, name):
        folder = Path(self.enterContext(TemporaryDirectory()))
        for file, data in FILES.items():
            (folder / file).write_bytes(data)
        (folder / "images").mkdir()
        return load(Path(shutil.copy(EXAMPLES / name, folder)))

    def test_each_has_the_roles_of_its_name(self):
        for name, roles in {
            "gateway.yaml": ["initiating", "responding"],
            "initiating.yaml": ["initiating"],
            "responding.yaml": ["responding"],
        }.items():
            self.assertEqual([listener.role for listener in self.load(name).listeners], roles)
