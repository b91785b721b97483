"""`xcwado find`, and `retrieve` with its options, before doubles."""

import json

from tests.cli.case import OperatorCase
from tests.cli.support import xcwado
from tests.consumer.case import manifest
from tests.consumer.test_finding import careless, study
from tests.support.mhd import Responder, Threaded
from tests.support.wire import response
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

    def test_a_search_by_name_says_whose_each_study_is(self):
        names = {"P1": "Doe^Jane", "P2": "DOE^JANE", "P3": "Roe^Al"}
        studies = (
            study(f"1.{who[1]}", who, DOMAIN, PatientName=name, StudyTime="083059.5")
            for who, name in names.items()
        )
        qido = self.site.run(Threaded(self.site, careless(*studies)))
        options = "find", "--qido", qido.url, "--patient-name", "Doe^J*", "--time", "08:30", *self.identity
        rows = [line.split() for line in xcwado(*options).stdout.splitlines()]
        self.assertEqual(
            rows[:-1],
            [
                ["Patient", "Issuer", "Name", "Study"],
                ["P1", DOMAIN, "Doe^Jane", "1.1"],
                ["P2", DOMAIN, "DOE^JANE", "1.2"],
            ],
        )
        self.assertIn("PatientName=Doe%5EJ*&StudyTime=0830-083059.999999", qido.targets[0])
        self.assertEqual(xcwado(*options, *WHO).stdout.split(), ["Study", "1.1", "1", "study"])

    def test_a_token_goes_only_to_its_own_server(self):
        archive, documents = careless(study("1.2.3", oid=DOMAIN)), self.responder
        far, repository = (self.site.run(Threaded(self.site, each)) for each in (archive, documents))
        qido = self.site.run(
            Threaded(
                self.site, lambda r: response(b"", 307, Location=far.url.removesuffix("/fhir") + r.target)
            )
        )
        documents.add("P1", DOMAIN, manifest(1))["content"][0]["attachment"]["url"] = (
            f"{repository.url}/Binary/d1"
        )
        options = ["find", *WHO, "--mhd", self.mhd.url, "--qido", qido.url, *self.identity]
        options += ["--allow-redirect", far.url, "--allow-redirect", repository.url]
        for name in ("mhd", "qido"):
            (self.folder / name).write_text(f"for-{name}")
        self.assertIn("which server", xcwado(*options, "--token-file", self.folder / "mhd").stderr)
        result = xcwado(*options, *(f"--token-file={name}={self.folder / name}" for name in ("mhd", "qido")))
        self.assertEqual(
            (result.returncode, result.stdout.splitlines()[-1:]), (0, ["1 study"]), result.stderr
        )
        self.assertEqual(
            [each.tokens for each in (self.mhd, qido, far, repository)],
            [{"Bearer for-mhd"}, {"Bearer for-qido"}, {None}, {None}],
        )

    def test_each_server_has_its_own_client_credentials(self):
        def endpoint(token):
            answer = response(json.dumps({"access_token": token}).encode(), 200, "application/json")
            return self.site.run(Threaded(self.site, lambda _: answer, "/token"))

        for uid in ("1.1", "1.2", "1.3"):
            self.responder.add("P1", DOMAIN, manifest(1), study=uid)
        archive = careless(*(study(f"1.{n}", oid=DOMAIN) for n in (1, 2, 3)))
        qido, secret = self.site.run(Threaded(self.site, archive)), self.folder / "secret"
        secret.write_text("s3cret\n")
        endpoints = {name: endpoint(f"for-{name}") for name in ("mhd", "qido")}
        options = ["find", *WHO, "--mhd", self.mhd.url, "--qido", qido.url, *self.identity]
        options += [f"--token-url={name}={each.url}" for name, each in endpoints.items()]
        options += ["--client-id", "me", *(f"--client-secret-file={name}={secret}" for name in endpoints)]
        result = xcwado(*options)
        self.assertEqual((result.returncode, result.stdout.splitlines()[-1:]), (0, ["3 studies"]))
        self.assertEqual((self.mhd.tokens, qido.tokens), ({"Bearer for-mhd"}, {"Bearer for-qido"}))
        for each in endpoints.values():
            self.assertEqual((each.targets, each.tokens), (["/token"], {"Basic bWU6czNjcmV0"}))
        endpoints["qido"].answer = lambda _: response(b"", 401)
        result = xcwado(*options)
        self.assertEqual((result.returncode, result.stdout), (1, ""))
        self.assertIn("no token could be had", result.stderr)

    def test_a_manifest_beside_the_base_gets_a_token_only_if_given_one(self):
        def answer(request):
            return self.responder(request) if request.headers["Authorization"] else response(b"", 401)

        mhd, token = self.site.run(Threaded(self.site, answer)), self.folder / "token"
        token.write_text("secret")
        beside = mhd.url.replace("/fhir", "/beside")
        self.responder.add("P1", DOMAIN, manifest(1))["content"][0]["attachment"]["url"] = (
            f"{beside}/Binary/d1"
        )
        options = "find", *WHO, "--mhd", mhd.url, *self.identity
        self.assertIn("is not sent there", xcwado(*options, "--token-file", token).stderr)
        result = xcwado(*options, "--allow-redirect", beside, f"--token-file=mhd,{beside}={token}")
        self.assertEqual((result.returncode, result.stdout.splitlines()[-1:]), (0, ["1 study"]))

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
        result = xcwado("find", *WHO, "--mhd", self.mhd.url, "--config", config)
        self.assertIn("without an audit record", result.stderr)
        self.assertEqual((result.returncode, self.mhd.targets), (1, []))

    def test_mistakes(self):
        url, retrieve = self.mhd.url, ("retrieve", "--out", self.folder / "out")
        for arguments, words in (
            (("find", *WHO), "give --mhd, --qido"),
            (("find", *WHO, "--mhd", url.replace("https", "http")), "--mhd"),
            (("find", *WHO, "--mhd", url, "--since", "May"), "--since: expected a date"),
            (("find", *WHO, "--mhd", url, "--since", "20240102", "--until", "2024-01-01"), "later than"),
            (("find", *WHO, "--mhd", url, "--patient", " "), "--patient: expected"),
            (("find", *WHO, "--qido", url, "--patient", "*"), "pattern"),
            (("find", "--qido", url), "give --patient and --issuer, or --patient-name"),
            (("find", "--qido", url, "--patient-name", "*^*"), "more than wildcards"),
            (("find", "--mhd", url, "--qido", url, "--patient-name", "Doe"), "--mhd needs --patient"),
            (("find", *WHO, "--mhd", url, "--study-id", "7"), "--study-id needs --qido"),
            (("find", *WHO, "--qido", url, "--study-id", "7\\8"), "for a list"),
            (("find", *WHO, "--qido", url, "--time", "22:00-02:00"), "within a day"),
            (("find", *WHO, "--qido", url, "--accession-issuer", "1.2"), "needs --accession"),
            ((*retrieve, "--qido", url, "--patient-name", "Doe"), "--patient-name needs --patient"),
            ((*retrieve, "--mhd", url), "--mhd needs --patient"),
            ((*retrieve, "--patient", "P1"), "needs --issuer"),
            ((*retrieve, "file.dcm", *WHO), "neither a manifest"),
            ((*retrieve, *WHO, "--qido", url, "--gateway", url), "--gateway has no use"),
        ):
            self.assertIn(words, self.xcwado(*arguments, *self.identity, status=1).err)
        self.assertEqual(self.mhd.targets, [])
