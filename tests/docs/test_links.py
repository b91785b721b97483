"""Every link and path that the README, the manual and the example files give leads somewhere."""

import re
from collections import Counter

from twisted.trial.unittest import SynchronousTestCase

from tests.support.shared import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_CODE_BLOCK = re.compile(r"^ *```.*?^ *```", re.DOTALL | re.MULTILINE)
_PATH = re.compile(r"(?<![\w/.-])(?:docs|etc|tests|xcwado)/[\w/.-]*\.(?:md|py|yaml|yml|cfg|conf|js|svg)\b")


def prose(page):
    return _CODE_BLOCK.sub("", page.read_text())


def anchors(page):
    """As GitHub makes them from the headings."""
    seen, found = Counter(), set()
    for heading in re.findall(r"^#+ (.*)", prose(page), re.MULTILINE):
        anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
        found.add(f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor)
        seen[anchor] += 1
    return found


def links(page):
    """Each link within the project, as its file and its anchor."""
    for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if "://" not in link:
            path, _, anchor = link.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


class Links(SynchronousTestCase):
    def test_every_link_leads_to_a_file_and_a_heading(self):
        found = [(page, target, anchor) for page in PAGES for target, anchor in links(page)]
        self.assertGreater(len(found), 100)
        broken = [
            f"{page.relative_to(ROOT)}: {target.name}#{anchor}"
            for page, target, anchor in found
            if not target.exists() or (anchor and anchor not in anchors(target))
        ]
        self.assertEqual(broken, [])

    def test_every_path_that_is_named_exists(self):
        files = [*PAGES, *(ROOT / "etc").iterdir(), *(ROOT / "xcwado").rglob("*.py")]
        named = {(file.name, path) for file in files for path in _PATH.findall(file.read_text())}
        self.assertGreater(len(named), 20)
        self.assertEqual(sorted(each for each in named if not (ROOT / each[1]).exists()), [])

    def test_every_module_that_the_architecture_names_exists(self):
        page = (ROOT / "docs/development/architecture.md").read_text()
        named = re.findall(r"`(?!tests/|xcwado/)(\w+/[\w/]*(?:\.py)?)`", page)
        self.assertGreater(len(named), 20)
        self.assertEqual([path for path in named if not (ROOT / "xcwado" / path).exists()], [])

    def test_the_front_page_lists_every_page(self):
        front = ROOT / "docs" / "index.md"
        self.assertEqual(set(PAGES[1:]) - {target for target, _ in links(front)}, {front})
