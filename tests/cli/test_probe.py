import socket

from OpenSSL import SSL
from twisted.internet.defer import gatherResults

from tests.cli.case import OperatorCase
from tests.cli.support import xcwado
from tests.support.case import CA, COMMUNITY, GatewayCase
from tests.support.dicom import instance
from tests.support.peers import Orthanc, Rsyslog
from tests.support.processes import free_port
from tests.support.wire import Wire, head, response, until
from xcwado.cli.demo import pki
from xcwado.cli.probe.prober import Prober, links_of
from xcwado.config.load import load
from xcwado.net.tls import contexts_for

OTHER_CA = pki.issue("Other CA", authority=True)


class LinkTests(GatewayCase):
    def start(self, source=None, **sections):
        settings = load(self.configuration(source, **{"community": "2.999.9", **sections}))
        prober = Prober(self.runtime, settings, contexts_for(settings), 5)
        return gatherResults([prober.probe(link) for link in links_of(settings)])

    async def verdict(self, source=None, **sections):
        (result,) = await self.start(source, **sections)
        return result.verdict

    def assertVerdict(self, verdict, state, step, words=""):
        self.assertEqual(verdict[:2], (state, step), verdict)
        self.assertIn(words, f"{verdict.finding} {verdict.advice}")

    async def test_a_source_is_asked_for_a_new_made_up_study_with_its_credentials(self):
        origin = self.origin(lambda request: response(status=204 if "/series" in request.target else 404))
        source = {"url": origin.url, "credentials": {"token_file": self.file(b"secret")}}
        for _ in range(2):
            self.assertVerdict(await self.verdict(source), "ok", "HTTP")
        first, search, second, _ = origin.requests
        self.assertRegex(search.target, r"^/dicom-web/studies/2\.25\.[0-9]{20,39}/series$")
        self.assertRegex(first.target, r"^/dicom-web/studies/2\.25\.[0-9]{20,39}$")
        self.assertNotEqual(first.target, second.target)
        self.assertEqual(first.headers["Authorization"], "Bearer secret")

    async def test_name_and_tcp(self):
        def no_such_name(*_, **__):
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

        self.patch(socket, "getaddrinfo", no_such_name)
        self.assertVerdict(await self.verdict({"url": "https://pacs.test"}), "failed", "name", "DNS")
        with socket.socket() as closed:
            closed.bind(("127.0.0.1", 0))
            verdict = await self.verdict({"url": f"https://127.0.0.1:{closed.getsockname()[1]}"})
        self.assertVerdict(verdict, "failed", "TCP", "Nothing listens")

    async def test_our_trust_in_them(self):
        for credential, words in (
            (pki.issue("a", OTHER_CA), "tls.trust"),
            (pki.issue("a", CA, days=-1), "expired"),
            (pki.issue("a", CA, names=[pki.general_name("a")]), "wrong name"),
        ):
            self.assertVerdict(await self.verdict(self.origin(credential=credential)), "failed", "TLS", words)

    async def test_no_name_in_a_certificate_changes_the_advice(self):
        origin = self.origin(credential=pki.issue("CRL; may not trust our", CA, days=-1))
        self.assertVerdict(await self.verdict(origin), "failed", "TLS", "for a new certificate")

    async def test_their_trust_in_us_under_both_versions(self):
        for version in (SSL.TLS1_2_VERSION, SSL.TLS1_3_VERSION):
            origin = self.origin(trusted=OTHER_CA, adjust=lambda c, v=version: c.set_max_proto_version(v))
            self.assertVerdict(await self.verdict(origin), "failed", "trust", "trust our CA")
        silent = self.origin(lambda request: request.wire.close())
        self.assertVerdict(await self.verdict(silent), "failed", "trust", "after the handshake")

    async def test_answers(self):
        for answer, *expected in (
            (response(b"<html>", 200, "text/html"), "failed", "HTTP", "login page"),
            (head(200), "ok", "HTTP", "200"),  # whose body is never awaited
            (response(status=401), "failed", "HTTP", "credentials"),
            (response(b"The SSL certificate error", 400, "text/html"), "failed", "trust", "refused"),
            (response(status=404), "unknown", "HTTP", "wrong path"),
            (response(status=400), "unknown", "HTTP", "400"),
            (response(status=429), "unknown", "HTTP", "later"),
            (response(b"down", 503, "text/plain"), "failed", "HTTP", '503 ("down")'),
            (b"SSH-2.0-x\r\n\r\n", "failed", "HTTP", "speaks HTTPS"),
        ):
            self.assertVerdict(await self.verdict(self.origin(answer)), *expected)

    async def test_redirects_are_followed_only_to_an_alias_and_for_the_same_study(self):
        alias = self.origin(response(status=204))
        origin = self.origin(lambda r: response(status=302, Location=alias.url + r.target[10:]))
        self.assertVerdict(await self.verdict(origin), "failed", "HTTP", "aliases")
        self.assertEqual(alias.requests, [])
        source = {"url": origin.url, "aliases": [alias.url]}
        self.assertEqual([result.verdict.state for result in await self.start(source)], ["ok", "ok"])
        origin.answer = response(status=302, Location=alias.url + "/studies/1.2.3")
        self.assertEqual([result.verdict.state for result in await self.start(source)], ["failed", "ok"])
        self.assertFalse([request for request in alias.requests if request.target.endswith("/1.2.3")])

    async def test_silent_peers_are_awaited_side_by_side(self):
        origin = self.origin()
        probing = self.start(sources={name: {"url": origin.url} for name in "abc"})
        await origin.request(2)
        self.clock.advance(5)
        for result in await probing:
            self.assertVerdict(result.verdict, "failed", "HTTP", "within 5 s")

    async def test_an_xcwado_partner(self):
        partner = self.gateway(initiating={"allow": ["viewer.test"]})
        hub = self.gateway(
            community="2.999.5",
            communities={COMMUNITY: {"url": partner.base()}},
            responding={"federate": [COMMUNITY]},
        )
        for community, base, *expected in (
            (COMMUNITY, partner.base(), "ok", "HTTP", "serves this community"),
            (COMMUNITY, hub.base(), "ok", "HTTP", "serves this community"),
            ("2.999.7", partner.base(), "failed", "HTTP", "federate"),
            ("2.999.7", hub.base("initiating"), "failed", "HTTP", "responding listener"),
            (COMMUNITY, partner.base() + "x", "failed", "HTTP", "Correct the path"),
            (COMMUNITY, partner.base("initiating"), "failed", "trust", "allow list"),
        ):
            self.assertVerdict(await self.verdict(communities={community: {"url": base}}), *expected)

    async def test_repositories_are_sent_no_record(self):
        wire, fhir = Wire(), self.origin(response(b"{}", 200, "application/fhir+json"))
        syslog = self.listen(lambda: wire).getHost().port
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.bind(("127.0.0.1", 0))
            urls = [f"tls://127.0.0.1:{syslog}", fhir.url, f"udp://127.0.0.1:{udp.getsockname()[1]}"]
            probing = self.start(audit={"repositories": urls})
            await until(lambda: wire.secure and fhir.requests)
            results = await self.with_time_passing(probing, 0.02)
            self.assertRaises(BlockingIOError, udp.recv, 1, socket.MSG_DONTWAIT)
        self.assertEqual([result.verdict.state for result in results], ["ok", "ok", "unknown"])
        self.assertEqual(wire.received, b"")
        self.assertEqual([(r.method, r.target) for r in fhir.requests], [("GET", "/dicom-web/metadata")])

    async def test_folders(self):
        (self.folder / "images").mkdir()
        self.assertVerdict(await self.verdict({"folder": "images"}), "unknown", "files", "0 instances")
        (self.folder / "images/a.dcm").write_bytes(instance())
        self.assertVerdict(await self.verdict({"folder": "images"}), "ok", "files", "1 instance,")


class RealPeerTests(OperatorCase):
    def test_orthanc_and_rsyslog(self):
        site = self.site
        archive, repository = site.run(Orthanc(site)), site.run(Rsyslog(site))
        stranger = site.run(Rsyslog(site, trust=OTHER_CA.save(self.folder, "other")[0]))
        file = self.configuration(
            responding={},
            sources={"pacs": {"url": archive.url}, "gone": {"url": f"https://127.0.0.1:{free_port()}"}},
            audit={"repositories": [repository.url, stranger.url]},
        )
        done = xcwado("probe", file)
        self.assertEqual((done.returncode, done.stderr), (1, ""))
        *blocks, tally = done.stdout.split("\n\n")
        for block, steps in zip(blocks, ("HTTP ok", "TCP FAILED", "trust ok", "trust FAILED"), strict=True):
            self.assertRegex(block, rf"> {steps}  \([0-9,]+ ms\)")
        self.assertEqual(tally, "4 links: 2 ok, 2 failed\n")
        self.assertEqual(repository.lines(), [])
        self.assertEqual(xcwado("probe", file, "pacs").returncode, 0)
        self.assertIn("the file has pacs, gone", self.xcwado("probe", file, "pax", status=1).err)
