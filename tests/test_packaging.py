"""Checks of the source itself: the plugin's layout, the direction of imports, and log formats."""

import ast
import re
import subprocess
import tempfile
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from twisted.trial.unittest import SynchronousTestCase

from tests.support.shared import ROOT
from xcwado.cli import twistd

# A package may import from those on later lines, and from those on its own.
LAYERS = [
    {"cli", "service"},
    {"consumer"},
    {"node"},
    {"xds.wia"},
    {"xds.xcai"},
    {"xds.client"},
    {"xds.soap"},
    {"gateway"},
    {"backends"},
    {"manifests"},
    {"auth"},
    {"audit"},
    {"net"},
    {"dicomweb"},
    {"dicom"},
    {"config"},
    {"batching", "database", "folders", "inflate", "refusal", "text"},
]
# These only keep a public import path, or hold nothing.
UNLAYERED = ("xcwado.__init__", "xcwado.xds.__init__", "xcwado.dicomweb.manifest.reading")
DEPTH = {package: depth for depth, layer in enumerate(LAYERS) for package in layer}


def module_imports():
    """For each of the product's modules, those of the others that it imports anywhere."""
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("xcwado/**/*.py")}
    for module in UNLAYERED:
        del paths[module]
    graph = {}
    for module, path in paths.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
                names |= {base, *(f"{base}.{alias.name}" for alias in node.names)}
        graph[module] = (names | {f"{name}.__init__" for name in names}) & paths.keys()
    return graph


def package(module):
    _, first, *rest = module.split(".")
    return f"xds.{rest[0]}" if first == "xds" else first


class Plugin(SynchronousTestCase):
    def test_nothing_shadows_twisted(self):
        sources = [path.relative_to(ROOT).as_posix() for path in ROOT.glob("twisted/**/*.py")]
        self.assertEqual(sources, ["twisted/plugins/xcwado_plugin.py"])

    def test_twistd_finds_it_from_any_folder(self):
        with tempfile.TemporaryDirectory() as folder:
            text = subprocess.check_output([*twistd.TWISTD, "--help"], cwd=folder, text=True, timeout=60)
        self.assertRegex(text, r"\n +xcwado +An IHE XC-WADO")


class Classes(SynchronousTestCase):
    def setUp(self):
        self.public = [
            node
            for path in ROOT.glob("xcwado/**/*.py")
            for node in ast.parse(path.read_bytes()).body
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
        ]
        self.assertIn("Exchange", [node.name for node in self.public])

    def test_each_public_one_has_a_docstring(self):
        self.assertEqual([node.name for node in self.public if not ast.get_docstring(node)], [])

    def test_no_two_public_ones_share_a_name(self):
        counts = Counter(node.name for node in self.public)
        self.assertEqual([name for name, count in counts.items() if count > 1], [])


class Imports(SynchronousTestCase):
    def setUp(self):
        self.graph = module_imports()
        self.assertIn("xcwado.config.settings", self.graph["xcwado.service"])

    def test_every_package_has_a_layer(self):
        self.assertEqual(set(map(package, self.graph)) - DEPTH.keys(), set())

    def test_they_point_down(self):
        edges = [(module, other) for module, others in self.graph.items() for other in others]
        self.assertEqual([(a, b) for a, b in edges if DEPTH[package(b)] < DEPTH[package(a)]], [])

    def test_the_product_does_not_use_the_import_path_that_is_kept_for_others(self):
        users = [
            path
            for path in ROOT.glob("xcwado/**/*.py")
            if "from xcwado.dicomweb.manifest" in path.read_text()
        ]
        self.assertEqual(users, [])

    def test_no_cycles(self):
        packages = defaultdict(set)
        for module, others in self.graph.items():
            packages[package(module)] |= set(map(package, others)) - {package(module)}
        for graph in (self.graph, packages):
            self.assertEqual(set(TopologicalSorter(graph).static_order()), set(graph))  # or CycleError

    def test_every_folder_of_source_is_a_package(self):
        """Or setup.py would leave it out of the wheel."""
        folders = {path.parent for path in ROOT.glob("xcwado/**/*.py")}
        self.assertEqual([folder for folder in folders if not (folder / "__init__.py").exists()], [])


class LogFormats(SynchronousTestCase):
    def test_every_field_is_given(self):
        """Twisted's logger does not raise for a missing one; it logs "Unable to format event" instead."""
        fields, missing = 0, []
        for path in ROOT.glob("xcwado/**/*.py"):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.Call) and re.fullmatch(r"_?log\.\w+", ast.unparse(node.func)):
                    texts = [str(arg.value) for arg in node.args if isinstance(arg, ast.Constant)]
                    wanted = set(re.findall(r"{(\w+)", "".join(texts)))
                    fields += len(wanted)
                    missing += [(path.name, name) for name in wanted - {word.arg for word in node.keywords}]
        self.assertGreater(fields, 20)
        self.assertEqual(missing, [])
