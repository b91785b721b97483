"""`xcwado retrieve` as a process, before scripted servers."""

import errno
import os
import pty
import signal
import subprocess
import sys

import yaml
from twisted.internet.threads import deferToThread

from tests.cli.support import XCWADO, environment
from tests.consumer.case import SERIES, STUDY, ConsumerCase, by_instance, image, images, manifest, refusal
from tests.consumer.test_finding import careless, study
from tests.support.audit import Message, frames
from tests.support.case import ARCHIVE, CA, COMMUNITY, LOCATION
from tests.support.dicom import CT, multipart, part
from tests.support.mhd import Responder
from tests.support.qido import result
from tests.support.soap import SoapCase, holding
from tests.support.wire import CHUNKED, Wire, chunk, response, until
from tests.support.xds import DOMAIN, Registry, kos
from xcwado.audit import journal, syslog
from xcwado.audit.partition import SpoolPartition
from xcwado.cli.demo import pki
from xcwado.config.load import load
from xcwado.consumer import ConsumerError
from xcwado.consumer.arguments import ArgumentChecker
from xcwado.consumer.auditing.recorder import Recorder

WHO = "--patient", "P1", "--issuer", DOMAIN
STALLED = CHUNKED + chunk(part(image(1)) + part(image(2))[:-40])


class CommandCase(ConsumerCase):
    def setUp(self):
        super().setUp()
        self.manifest = self.file(manifest(1, 2))
        self.options = [word for name, file in self.files.items() for word in (f"--{name}", file)]

    def launch(self, *arguments, stderr=subprocess.PIPE, **variables):
        community = () if "--qido" in arguments else ("--community", COMMUNITY)
        process = subprocess.Popen(
            [*XCWADO, "retrieve", "--out", "out", *community, *map(str, arguments)],
            cwd=self.folder,
            env=environment(**variables),
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
        )
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    async def ending(self, process):
        out, err = await deferToThread(process.communicate, timeout=50)
        return process.returncode, out.splitlines(), err

    async def command(self, *arguments):
        return await self.ending(self.launch(*arguments))

    async def half_way(self, *arguments):
        process = self.launch(self.manifest, "--gateway", self.origin(STALLED).url, *arguments)
        await until(lambda: self.path(1).exists() and len(self.on_disk()) == 2, 20_000)
        return process


class Command(CommandCase):
    async def test_its_report_and_status(self):
        origin = self.origin(response(multipart(image(1), image(3, patient="P2"))))
        arguments = self.manifest, "--gateway", origin.url, *self.options
        third = f"out/{STUDY}/{SERIES}/{SERIES}.3.dcm"
        report = [
            f"missing: {SERIES}.2",
            f"extra: {third}",
            f"other patient: {third}",
            "out: 2 instances fetched, 1 missing, 1 extra, 1 of another patient than the manifest's",
        ]
        self.assertEqual(await self.command(*arguments), (1, report, ""))
        origin.answer = images(2)
        self.assertEqual(
            await self.command(*arguments), (0, ["out: 1 instance fetched, 1 already there"], "")
        )

    async def test_a_terminal_gets_a_bar(self):
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        self.addCleanup(os.close, theirs)
        url = self.origin(images(1, 2)).url
        process = self.launch(self.manifest, "--gateway", url, *self.options, stderr=theirs, TERM="xterm")
        self.assertEqual((await self.ending(process))[0], 0)
        self.assertIn(b"2 of 2 instances", os.read(ours, 65536))

    async def test_ctrl_c_leaves_only_whole_files(self):
        process = await self.half_way(*self.options)
        process.send_signal(signal.SIGINT)
        self.assertEqual(await self.ending(process), (130, [], "xcwado: interrupted\n"))
        self.assertEqual(self.on_disk(), [self.path(1)])

    async def test_mistakes(self):
        origin = self.origin()
        usual = "--gateway", origin.url, *self.options
        source = f"{origin.url}/pacs"
        endpoints = f"--token-url={origin.url}/a", f"--token-url={source}={origin.url}/b"
        client = (
            "--client-id=me",
            f"--client-secret-file={self.file(b's3cret')}",
            f"--allow-redirect={source}",
        )
        for arguments, words in (
            ((self.file(manifest(1, location=None)), *usual), "give one with --location"),
            (("absent.dcm", *usual), "absent.dcm: no such file"),
            (("--study", STUDY, *usual), "--study needs --location"),
            (("--study", STUDY, "--instance", "1", *usual), "--instance needs --series"),
            ((self.manifest, *usual, *endpoints, *client), "--client-secret-file must say which server"),
            ((self.manifest, *self.options), "give --gateway, or --config"),
            ((self.manifest, *usual[:4]), "give --key and --ca, or --config"),
            ((self.manifest, *usual, "--allow-redirect", "x"), "--allow-redirect: expected a URL"),
        ):
            status, out, err = await self.command(*arguments)
            self.assertEqual((status, out, err.count("\n")), (1, [], 1), err)
            self.assertIn(words, err)
        self.assertEqual((origin.wires, self.out.exists()), ([], False))

    def test_help_loads_neither_pydicom_nor_the_consumer(self):
        code = "import sys, xcwado.cli.main as m; m._parser(); print(*sys.modules)"
        loaded = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=50).split()
        self.assertIn("xcwado.cli.retrieve.command", loaded)
        self.assertEqual({"pydicom", "xcwado.consumer"} & set(loaded), set())


class AuditedCase(CommandCase):
    def setUp(self):
        super().setUp()
        self.spool = self.folder / "spool"

    def config(self, repositories=(), **sections):
        tls = {"certificate": self.files["cert"], "key": self.files["key"], "trust": self.files["ca"]}
        audit = {"spool": "spool", "repositories": list(repositories)}
        document = {"community": "2.999.7", "tls": tls, "audit": audit, **sections}
        return "--config", self.file(yaml.safe_dump(document).encode())

    def spooled(self):
        data = b"".join(path.read_bytes() for path in sorted(self.spool.glob("reader-*/*.log")))
        return [Message(m).validate() for r in journal.records(data)[0] for m in syslog.messages(r, 8000)]

    def repository(self, **options):
        """Its URL, its listening port, and a function that gives what it has received."""
        wires = []
        listening = self.listen(lambda: wires.append(Wire()) or wires[-1], **options)

        def received():
            return [Message(raw).validate() for wire in wires for raw in frames(bytes(wire.received))]

        return f"tls://127.0.0.1:{listening.getHost().port}", listening, received


class Audited(AuditedCase):
    async def test_each_patient_is_recorded_and_delivered(self):
        url, _, received = self.repository()
        origin = self.origin(response(multipart(image(1), image(2), image(3, patient="P2"))))
        status, _, err = await self.command(self.manifest, "--gateway", origin.url, *self.config([url]))
        self.assertEqual((status, err, list(self.spool.iterdir())), (0, "", []))
        self.assertEqual(
            [(m.event, m.type, m.outcome, m.patient, m.counts) for m in received()],
            [("110103", "RAD-160", 0, "P1", {CT: 2}), ("110103", "RAD-160", 0, "P2", {CT: 1})],
        )
        first = received()[0]
        self.assertEqual((first.requester, first.source, first.study), ("CN=viewer.test", origin.url, STUDY))
        self.assertEqual(first.details["RequestID"], origin.requests[0].headers["X-Request-Id"])
        self.assertEqual(first.details["RequestingCommunityID"], "urn:oid:2.999.7")

    async def test_a_later_run_sends_what_an_outage_and_a_kill_left(self):
        url, listening, _ = self.repository(trusted=pki.issue("Other CA", authority=True))
        config = self.config([url])
        refusing = self.origin(response(status=403)).url
        status, _, err = await self.command(self.manifest, "--gateway", refusing, *config)
        self.assertRegex(err, r"\Axcwado: audit records wait in .*spool .* refused our certificate.*\n\Z")
        self.assertEqual([(m.outcome, m.patient, m.counts) for m in self.spooled()], [(4, "P1", {})])
        process = await self.half_way(*config)
        process.kill()
        await self.ending(process)

        port = listening.getHost().port
        await listening.stopListening()
        _, _, received = self.repository(port=port)
        (self.spool / "main").mkdir()  # a gateway's, and so not to be touched
        status, _, err = await self.command(self.manifest, "--gateway", self.origin(images(2)).url, *config)
        self.assertEqual((status, err, list(self.spool.iterdir())), (0, "", [self.spool / "main"]))
        self.assertEqual(
            sorted((m.outcome, m.patient, m.counts) for m in received()),
            [(0, "P1", {CT: 1}), (4, "P1", {}), (8, "P1", {CT: 1})],
        )
        self.assertEqual(self.on_disk(), [self.path(1), self.path(2)])

    async def test_a_refused_series_and_each_single_have_their_own_record(self):
        origin = self.origin(by_instance(refusal(501)))
        status, out, _ = await self.command(self.manifest, "--gateway", origin.url, *self.config())
        self.assertEqual((status, out), (0, ["out: 2 instances fetched"]))
        records = self.spooled()
        self.assertEqual(
            [(m.outcome, m.patient, m.counts) for m in records], [(8, "P1", {}), *[(0, "P1", {CT: 1})] * 2]
        )
        self.assertEqual(
            [m.details["RequestID"] for m in records], [r.headers["X-Request-Id"] for r in origin.requests]
        )

    async def test_ctrl_c_is_recorded(self):
        process = await self.half_way(*self.config())
        process.send_signal(signal.SIGINT)
        status, _, err = await self.ending(process)
        self.assertEqual(status, 130)
        self.assertIn("there is no audit repository", err)
        self.assertEqual([(m.outcome, m.counts) for m in self.spooled()], [(4, {CT: 1})])

    async def test_a_nodes_own_file_finds_its_gateway_which_adopts_the_lane(self):
        gateway = self.gateway(self.origin(images(1, 2)))
        self.spool, file = gateway.spool, gateway.service.settings.file
        status, _, err = await self.command(self.manifest, "--config", file)
        self.assertEqual((status, "has port 0" in err), (1, True))
        document = yaml.safe_load(file.read_text())
        document["initiating"]["listen"] = f"0.0.0.0:{gateway.ports['initiating']}"
        copy = self.file(yaml.safe_dump(document).encode())
        status, *_ = await self.command("--study", STUDY, "--location", LOCATION, "--config", copy)
        self.assertEqual((status, len(self.spooled())), (0, 1))
        await self.tick_until(lambda: not any(self.spool.glob("reader-*")), 1)
        self.assertIn(gateway.base("initiating"), [m.source for m in gateway.messages("110103")])

    async def test_no_spool_or_a_full_one_means_no_request(self):
        origin = self.origin(images(1, 2))
        arguments = self.manifest, "--gateway", origin.url, *self.config(limits={"spool_bytes": "256KiB"})
        self.spool.write_bytes(b"")
        self.assertIn("without an audit record", (await self.command(*arguments))[2])
        self.spool.unlink()
        (self.spool / "reader-old").mkdir(parents=True)
        (self.spool / "reader-old/000000000001.log").write_bytes(bytes(300_000))
        status, _, err = await self.command(*arguments)
        self.assertEqual((status, "it is full" in err, origin.wires), (1, True, []))

    async def test_no_file_is_kept_before_its_record_is_on_the_disk(self):
        origin, settings = self.origin(images(1, 2)), load(self.folder / self.config()[1])
        check = ArgumentChecker(str, settings.limits)
        recorder = Recorder(
            settings, check.allowed_servers(check.url("", origin.url), check.identity(**self.files), ())
        )
        self.addCleanup(recorder.partition.close)

        def refuse(*_):
            raise OSError(errno.EIO, "Input/output error")

        self.patch(SpoolPartition, "flush", refuse)
        running = self.start(origin, manifest(1, 2), recorder=recorder)
        self.assertIn("Input/output error", str(await self.assertFailure(running, ConsumerError)))
        self.assertEqual(self.on_disk(), [])


class ByRetrieveUrl(AuditedCase):
    def responder(self, url):
        found = careless(study(STUDY, oid=DOMAIN, RetrieveURL=f"{url}/studies/{STUDY}"))
        listed = careless(result(SeriesInstanceUID=SERIES, SOPInstanceUID=f"{SERIES}.1"))

        def answer(request):
            path = request.target.partition("?")[0]
            return {"studies": found, "instances": listed}.get(path.rpartition("/")[2], refusal_of)(request)

        def refusal_of(_):
            return refusal(404)

        return self.origin(answer)

    async def test_an_allowed_source_is_asked_and_recorded_but_gets_no_token(self):
        source = self.origin(images(1))
        qido = self.responder(source.url)
        arguments = *WHO, "--qido", qido.url, *self.config(), "--token-file", self.file(b"for-qido")
        status, out, _ = await self.command(*arguments)
        self.assertEqual((status, source.wires), (1, []))
        self.assertIn(f"--allow-redirect {source.url} would allow", out[0])
        self.assertEqual({m.source for m in self.spooled() if m.event == "110103"}, {qido.url})

        status, out, _ = await self.command(*arguments, "--allow-redirect", source.url)
        self.assertEqual((status, out), (0, ["out: 1 instance fetched"]))
        self.assertEqual(
            [(request.target, request.headers["Authorization"]) for request in source.requests],
            [(f"/dicom-web/studies/{STUDY}/series/{SERIES}", None)],
        )
        self.assertEqual({request.headers["Authorization"] for request in qido.requests}, {"Bearer for-qido"})
        self.assertEqual([(m.type, m.source) for m in self.spooled() if m.counts], [("RAD-107", source.url)])

    async def test_a_url_that_only_looks_allowed_is_not_called(self):
        source = self.origin(images(1))
        for url in (f"{source.url}-other", f"{source.url}/../other", source.url.replace("https", "http")):
            options = "--qido", self.responder(url).url, "--allow-redirect", source.url, *self.options
            status, out, _ = await self.command(*WHO, *options)
            self.assertEqual((status, "Retrieve URL" in out[0], source.wires), (1, True, []), out)


class ByRad69(AuditedCase):
    posts, peer = SoapCase.posts, SoapCase.peer

    async def test_a_patients_studies_from_mhd_with_a_token_for_each_server(self):
        responder, peer = Responder(), self.peer(holding(image(1), image(2)))
        responder.add("P1", DOMAIN, manifest(1, 2))
        mhd = self.origin(responder)
        url = mhd.url.replace("/dicom-web", "/fhir")
        arguments = *WHO, "--mhd", url, "--protocol", "rad-69", "--gateway", peer.url, *self.config()
        tokens = [f"--token-file={name}={self.file(name.encode())}" for name in ("mhd", "gateway")]
        options = "--documents-per-request", 1, "--transfer-syntax", "1.2.840.10008.1.2.1"
        status, out, _ = await self.command(*arguments, *tokens, *options)
        self.assertEqual((status, out), (0, ["out: 2 instances fetched"]))
        self.assertEqual({request.headers["Authorization"] for request in mhd.requests}, {"Bearer mhd"})
        self.assertEqual(
            [(request.http.headers["Authorization"], request.syntaxes) for request in peer.requests],
            [("Bearer gateway", ["1.2.840.10008.1.2.1"])] * 2,
        )
        self.assertEqual([m.type for m in self.spooled() if m.event == "110103"], ["RAD-69"] * 2)

        responder.add("P1", DOMAIN, b"no manifest", study="1.2.4")
        status, out, _ = await self.command(*arguments)
        self.assertEqual((status, "not a manifest" in out[0], len(peer.requests)), (1, True, 2), out)
        status, _, err = await self.command(*arguments, "--qido", url)
        self.assertEqual((status, "needs the studies' manifests" in err), (1, True))

    async def test_a_patients_studies_from_xds_through_the_nodes_own_endpoint(self):
        registry = Registry(self.folder, ARCHIVE, CA)
        self.addCleanup(registry.stop)
        registry.add(kos(STUDY, {SERIES: (LOCATION, [f"{SERIES}.1"])}, "P1"), "P1")
        node = self.gateway(self.origin(images(1)), initiating={"soap_path": "/xcai"})
        listener = {"listen": f"127.0.0.1:{node.ports['initiating']}", "soap_path": "/xcai"}
        document = yaml.safe_load(node.service.settings.file.read_text())
        document |= {"initiating": listener, "xds": registry.section, "audit": {"spool": "spool"}}
        config = self.file(yaml.safe_dump(document).encode())
        status, out, err = await self.command(*WHO, "--protocol", "rad-69", "--config", config)
        self.assertEqual((status, out), (0, ["out: 1 instance fetched"]), err)
        self.assertEqual([m.type for m in self.spooled()], ["ITI-18", "ITI-43", "RAD-69"])
