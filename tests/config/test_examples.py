"""The example configurations and the reference page stay true."""

import re
import shutil
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.config.support import EXAMPLES, FILES, ROOT, ConfigTestCase
from xcwado.config import keys
from xcwado.config.load import load
from xcwado.config.review import review
from xcwado.config.settings import Limits

ROLES = {
    "gateway.yaml": ["initiating", "responding"],
    "initiating.yaml": ["initiating"],
    "responding.yaml": ["responding"],
    "viewer.yaml": ["initiating"],
    "xca-i.yaml": ["initiating", "responding"],
}


class ExampleTests(ConfigTestCase):
    def load(self, name):
        folder = Path(self.enterContext(TemporaryDirectory()))
        for file, data in FILES.items():
            (folder / file).write_bytes(data)
        (folder / "images").mkdir()
        (folder / "manifests").mkdir()
        return load(Path(shutil.copy(EXAMPLES / name, folder)))

    def test_each_has_the_roles_of_its_name(self):
        for name, roles in ROLES.items():
            self.assertEqual([listener.role for listener in self.load(name).listeners], roles)

    def test_none_is_risky(self):
        for name in ROLES:
            self.assertEqual(review(self.load(name), datetime.now(UTC)), [], name)


class ReferenceTests(ConfigTestCase):
    def setUp(self):
        self.page = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
        self.rows = [line.split(" | ") for line in self.page.splitlines() if line.startswith("| `")]

    def test_the_tables_have_every_key_and_no_other(self):
        described = {key for row in self.rows for key in re.findall(r"`(\w+)`", row[0])}
        self.assertEqual(described, {key for section in keys.PLACES.values() for key in section})

    def test_the_limits_have_their_true_defaults(self):
        stated = {row[0].strip("|` "): row[1] for row in self.rows}
        text = "limits:\n" + "".join(f"  {name}: {stated[name]}\n" for name in keys.LIMITS)
        self.assertEqual(self.parse(text).limits, Limits())

    def test_the_yaml_loads(self):
        first, second = (self.parse(text) for text in re.findall(r"```yaml\n(.*?)```", self.page, re.DOTALL))
        self.assertEqual(list(first.sources), ["2.999.10.1"])
        self.assertEqual(second.communities["2.999.30"].tls.trust, ())
