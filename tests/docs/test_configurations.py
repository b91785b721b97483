"""Every whole configuration in the README and the manual loads, and is safe as it is written."""

import json
import re
from datetime import UTC, datetime
from functools import cache
from textwrap import dedent

from twisted.trial.unittest import SynchronousTestCase

from tests.config.support import BASE, key_bytes, pem
from tests.docs.test_links import PAGES
from tests.support.shared import ROOT
from tests.support.tokens import Signer
from xcwado.cli.demo import pki
from xcwado.config.review import review
from xcwado.config.sections import read

# The warnings that a page explains, by the page and the key.
EXPLAINED = {
    ("docs/tutorial.md", "sources.2.999.20.1.url"),
    ("docs/guides/archive.md", "sources.2.999.10.1.url"),
}

_YAML_BLOCK = re.compile(r"^ *```yaml\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
_HERE_DOCUMENT = re.compile(r"^cat >\S+\.yaml <<'END'\n(.*?)^END$", re.DOTALL | re.MULTILINE)
_WHOLE = re.compile(r"\A# \S+\.yaml\b|^community:", re.MULTILINE)


def configurations(text):
    """A whole configuration begins with its file's name in a comment, or has the key `community`."""
    blocks = [*map(dedent, _YAML_BLOCK.findall(text)), *_HERE_DOCUMENT.findall(text)]
    return [block for block in blocks if _WHOLE.search(block)]


@cache
def _credential(name):
    return pki.issue(name, authority=name == "ca" or name.endswith("-ca"), days=900)


class StandInDisk:
    """A disk that has every folder, and every file. A file's suffix says what it holds."""

    def read(self, path, limit):
        match path.suffix:
            case ".pem":
                return pem(_credential(path.stem))
            case ".key":
                return key_bytes(_credential(path.stem).key)
            case ".crl":
                return pem(_credential(path.stem).crl())
            case ".json":
                return json.dumps({"keys": [Signer().jwk]}).encode()
        return b"s3cret\n"

    def check_folder(self, path):
        pass


class Configurations(SynchronousTestCase):
    def setUp(self):
        self.loaded = [
            (
                str(page.relative_to(ROOT)),
                read(text.encode(), BASE / "gateway.yaml", StandInDisk(), shown_as=page).require(),
            )
            for page in PAGES
            for text in configurations(page.read_text())
        ]

    def test_the_guides_have_whole_configurations(self):
        self.assertGreaterEqual(len({page for page, _ in self.loaded}), 8)

    def test_the_only_findings_are_the_warnings_that_the_pages_explain(self):
        now = datetime.now(UTC)
        findings = [(page, finding) for page, settings in self.loaded for finding in review(settings, now)]
        unexplained = [
            f"{page}: {finding}"
            for page, finding in findings
            if finding.severity == "error" or (page, finding.key) not in EXPLAINED
        ]
        self.assertEqual(unexplained, [])
        self.assertEqual({(page, finding.key) for page, finding in findings}, EXPLAINED)

    def test_no_listener_admits_everyone_whom_the_ca_has_certified(self):
        open_listeners = [
            f"{page}: {listener.role}"
            for page, settings in self.loaded
            for listener in settings.listeners
            if listener.allow is None and listener.tokens is None
        ]
        self.assertEqual(open_listeners, [])


class Extraction(SynchronousTestCase):
    def test_fragments_are_left_out(self):
        blocks = ["# node.yaml\nworkers: 2\n", "workers: 2\n", "workers: 2\ncommunity: 2.999.1\n"]
        page = "".join(f"```yaml\n{block}```\n\n" for block in blocks)
        self.assertEqual(configurations(page), [blocks[0], blocks[2]])
