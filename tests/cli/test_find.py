"""`xcwado find`, and `retrieve` with its options, before doubles."""

import json

from tests.cli.case import OperatorCase
from tests.cli.support import xcwado
from tests.consumer.case import manifest
from tests.support.mhd import Responder, Threaded
from tests.support.xds import DOMAIN, Registry, kos
from xcwado.cli.demo import pki

WHO = "--patient", "P1", "--issuer", DOMAIN


class Find(OperatorCase):
    def setUp(self):
        super().setUp()
        tls, self.responder = self.site.tls("viewer.test"), Responder()
        self.identity = "--cert", tls["certificate"], "--key", tls["key"], "--ca", tls["trust"]
        self.mhd = self.site.run(Threaded(self.site, self.responder))

    def test_the_table_and_json_keep_text_as_text(self):
        facts = {
            "study": "1.2.3",
            "accession": "A1",
            "date": "2024-05-06",
            "modality": "CT",
            "home": "2.999.2",
        }
        self.responder.add("P1", DOMAIN, manifest(1), **facts)["description"] = odd = "[red]\x1b[2J\nHead\x9b"
        arguments = "find", *WHO, "--mhd", self.mhd.url, *self.identity
        result = xcwado(*arguments)
        self.assertEqual(
            (result.returncode, result.stdout.splitlines()),
            (
                0,
                [
                    "Date        Modalities  Accession  Community  Study  Description",
                    r"2024-05-06  CT          A1         2.999.2    1.2.3  [red]\x1b[2J\nHead\x9b",
                    "1 study",
                ],
            ),
        )
        self.responder.add("P1", DOMAIN, b"no manifest")
        result = xcwado(*arguments, "--json")
        listed = json.loads(result.stdout)
        self.assertEqual((result.returncode, listed["complete"], result.stdout.isascii()), (1, False, True))
        self.assertEqual([each["description"] for each in listed["studies"]], [odd])

    def test_nothing_to_retrieve_is_a_failure(self):
        options = "--mhd", self.mhd.url, "--gateway", self.mhd.url, "--out", self.folder / "out"
        result = xcwado("retrieve", *WHO, *options, *self.identity)
        self.assertEqual(
            (result.returncode, result.stdout.splitlines()[0]), (1, "failed: no study was found")
        )

    def test_a_registry_that_fails_in_part_or_wholly(self):
        registry = Registry(self.folder, pki.issue("registry.test", self.site.ca), self.site.ca)
        self.addCleanup(registry.stop)
        registry.add(kos("1.2.3", {"1.2.3.1": ("2.999.1.1", ["1.2.3.1.1"])}), "P1")
        config = self.configuration(xds=registry.section)
        wrong = self.xcwado("find", "--patient", "P1", "--issuer", "1.2", "--config", config, status=1)
        self.assertIn(f"only patients of the issuer {DOMAIN}", wrong.err)
        registry.errors = ["XDSUnavailableCommunity"]
        for registry.status, last in (
            ("PartialSuccess", ["1 study; the list may not be whole (1 problem)"]),
            ("Failure", []),
        ):
            result = xcwado("find", *WHO, "--config", config)
            self.assertEqual((result.returncode, result.stdout.splitlines()[-1:]), (1, last))
            self.assertIn("XDSUnavailableCommunity", result.stderr)

    def test_no_search_without_a_record(self):
        (self.folder / "file").touch()
        config = self.configuration(audit={"spool": "file/spool"})
        result = self.xcwado("find", *WHO, "--mhd", self.mhd.url, "--config", config, status=1)
        self.assertIn("without an audit record", result.err)
        self.assertEqual(self.mhd.targets, [])

    def test_mistakes(self):
        url, retrieve = self.mhd.url, ("retrieve", "--out", self.folder / "out")
        for arguments, words in (
            (("find", *WHO), "give --mhd, --qido"),
            (("find", *WHO, "--mhd", url.replace("https", "http")), "--mhd"),
            (("find", *WHO, "--mhd", url, "--since", "May"), "--since: expected a date"),
            (("find", *WHO, "--mhd", url, "--since", "20240102", "--until", "2024-01-01"), "later than"),
            (("find", *WHO, "--mhd", url, "--patient", " "), "--patient: expected"),
            (("find", *WHO, "--qido", url, "--patient", "*"), "pattern"),
            ((*retrieve, "--mhd", url), "--mhd needs --patient"),
            ((*retrieve, "--patient", "P1"), "needs --issuer"),
            ((*retrieve, "file.dcm", *WHO), "neither a manifest"),
            ((*retrieve, *WHO, "--qido", url, "--gateway", url), "--gateway has no use"),
        ):
            self.assertIn(words, self.xcwado(*arguments, *self.identity, status=1).err)
        self.assertEqual(self.mhd.targets, [])
