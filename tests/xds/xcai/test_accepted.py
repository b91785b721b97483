"""Accepted asynchronous requests, through restarts, reloads and the troubles of their store."""

import errno
import os
import shutil
import threading
from pathlib import Path

from tests.support.case import CA, LOCATION, VIEWER
from tests.support.soap import ID, RAD_75, SoapCase, asking, endpoint, envelope, packed, post
from tests.support.tokens import Signer, bearer, jwks, tokens_section
from tests.support.wire import response, settle, until
from tests.xds.xcai.test_asynchronous import ACCEPTED
from tests.xds.xcai.test_bridging import FILES, WISHES, archive
from xcwado.cli.demo import pki
from xcwado.xds.xcai import front_async, front_store

BUSY = response(b"", 503)


class AcceptedCase(SoapCase):
    def setUp(self):
        super().setUp()
        self.receiver, self.source = self.posts(ACCEPTED), self.origin(archive(*FILES))

    def begin(self, listener=(), source=None, **sections):
        self.start(source or self.source, {"reply_to": [self.receiver.url], **dict(listener)}, **sections)
        self.store = self.node.spool / "accepted"
        self.pending = self.node.service.process.node.xcai.pending_replies

    @property
    def files(self):
        return sorted(self.store.glob("*.v1"))

    async def ask_later(self, lines=()):
        headers = f"<wsa:MessageID>{ID}</wsa:MessageID>"
        headers += endpoint("ReplyTo", f"{self.receiver.url}/reply", "<rad:Ticket>7</rad:Ticket>")
        headers += endpoint("FaultTo", f"{self.receiver.url}/fault")
        return await self.send(post(packed(envelope(RAD_75, asking(WISHES), headers)), lines=lines))

    async def interrupted(self, *arguments, lines=(), crash=False, **options):
        """A request is accepted, and the node stops while it retrieves. A crash writes nothing more."""
        self.begin(*arguments, **options)
        answer, self.source.answer = self.source.answer, None
        self.accepted = await (await self.ask_later(lines)).reply()
        self.assertEqual(self.accepted.status, 202)
        await self.stop_in_attempt(crash)
        self.source.answer = answer

    async def stop_in_attempt(self, crash):
        await self.source.request(len(WISHES) - 1)
        before = {path: path.read_bytes() for path in self.files}
        self.node.service.process.node.abort()
        await self.node.stop()
        for path, data in before.items() if crash else ():
            path.write_bytes(data)
        self.source.requests.clear()

    async def ended(self, **outcomes):
        await until(lambda: self.pending.outcomes == outcomes and not self.files)

    async def assertAnswered(self):
        await self.ended(answered=1)
        answer = self.receiver.requests[-1]
        self.assertEqual((answer.files, answer.relates_to, answer.parameters[0].text), (FILES, ID, "7"))
        return answer

    async def assertFaulted(self, words):
        await self.ended(fault=1)
        [fault] = self.receiver.requests
        self.assertIn(words, fault.reason)
        self.assertEqual((fault.http.target, fault.relates_to, self.source.requests), ("/soap/fault", ID, []))
        self.assertIn(words, (await self.node.alert()).details["Alert Description"])
        self.receiver.requests.clear()


class Restarts(AcceptedCase):
    def tokens(self, **keys):
        self.signer = getattr(self, "signer", None) or Signer()
        return {"tokens": tokens_section(self.file(jwks(self.signer))) | keys}

    async def test_it_is_answered_and_recorded_under_its_caller_user_and_id(self):
        listener, line = self.tokens(), bearer(self.signer.token(self.clock.seconds()))
        await self.interrupted(
            listener, lines=[line, "Cookie: secret", "Via: 1.1 xcwado-initiating-2.999.9"], crash=True
        )
        [file] = self.files
        self.assertEqual([path.stat().st_mode & 0o777 for path in (self.store, file)], [0o700, 0o600])
        for secret in (line.split()[-1][-30:], "secret"):
            self.assertNotIn(secret, file.read_text())
        self.clock.advance(7200)  # the token has expired
        self.begin(listener)
        await self.assertAnswered()
        record = self.node.messages("110104")[-1].validate()
        self.assertEqual((record.outcome, record.requester, record.patient), (0, "CN=viewer.test", "P1"))
        self.assertIn("dr-who", record.user)
        self.assertIn(self.accepted.headers["X-Request-Id"], record.details.values())
        self.assertIn("xcwado-initiating-2.999.9", self.source.requests[0].headers["Via"])

    async def test_the_attempts_their_waits_and_the_message_id_last(self):
        self.receiver.answer = BUSY
        self.begin(limits={"reply_attempts": 3})
        await self.ask_later()
        for made, wait in ((1, 5), (2, 15)):
            await self.node.transfers(made)
            began = self.clock.seconds()
            await self.with_time_passing(self.node.service.stopService(), 0.001)
            self.begin(limits={"reply_attempts": 3})
            await until(lambda: len(self.pending))
            await self.pass_time(began + wait - 1 - self.clock.seconds())
            self.assertEqual(len(self.receiver.wires), made)
            await self.pass_time(1)
        await self.ended(lost=1)
        *answers, fault = self.receiver.requests
        self.assertEqual(([a.id for a in answers], fault.fault), ([answers[0].id] * 3, ["Receiver"]))

    async def test_a_graceful_stop_uses_up_nothing(self):
        await self.interrupted()
        answer, self.source.answer = self.source.answer, None
        for _ in range(front_async.MAX_CRASHES):
            self.begin(limits={"reply_attempts": 1})
            await self.stop_in_attempt(crash=False)
        self.source.answer = answer
        self.begin(limits={"reply_attempts": 1})
        await self.assertAnswered()

    async def test_one_that_ends_its_process_each_time_gets_a_fault(self):
        await self.interrupted(crash=True)
        self.source.answer = None
        for _ in range(front_async.MAX_CRASHES - 1):
            self.begin()
            await self.stop_in_attempt(crash=True)
        self.begin()
        await self.assertFaulted("died 3 times")

    async def test_a_fault_of_our_own_does_not_repeat_for_ever(self):
        await self.interrupted()
        self.patch(front_async, "check_again", lambda *_: 1 / 0)
        self.begin()
        await self.tick_until(lambda: self.pending.outcomes == {"fault": 1}, 0.1)
        self.assertEqual(self.log.count("failed with ZeroDivisionError"), 3)

    async def test_it_is_checked_under_the_settings_of_the_moment(self):
        for after, words in (
            ({"listener": {"allow": ["other.test"]}}, "not allowed here"),
            ({"listener": {"resources": ["rendered"]}}, "not enabled"),
            ({"listener": self.tokens()}, "another token"),
            ({"listener": {"reply_to": [f"{self.receiver.url}/fault"]}}, "no longer one"),
            ({"tls": {"crl": [self.pem(CA.crl([VIEWER]))]}}, "no longer trusted"),
        ):
            await self.interrupted()
            self.begin(**after)
            await self.assertFaulted(words)
            await self.node.stop()

    async def test_a_token_must_still_be_of_the_kind_that_is_required(self):
        for change in ({"issuer": "https://other.test"}, {"audience": "other"}, {"scopes": ["other"]}):
            listener = self.tokens()
            await self.interrupted(listener, lines=[bearer(self.signer.token(self.clock.seconds()))])
            self.begin(self.tokens(**change))
            await self.assertFaulted("another token")
            await self.node.stop()

    async def test_a_folder_that_is_not_yet_indexed_serves_it(self):
        await self.interrupted()
        (images := self.folder / "images").mkdir()
        for number, data in enumerate(FILES):
            (images / str(number)).write_bytes(data)
            os.utime(images / str(number), (0, 0))
        self.begin(source={"folder": str(images)})
        await self.assertAnswered()

    async def test_a_renewed_crl_and_the_loss_of_another_ca_change_nothing(self):
        trust = [self.pem(CA), self.pem(pki.issue("Other CA", authority=True))]
        await self.interrupted(tls={"trust": trust, "crl": [self.pem(CA.crl())]})
        self.begin(tls={"crl": [self.pem(CA.crl([pki.issue("other.test", CA)]))]})
        await self.assertAnswered()

    async def test_a_forwarded_header_is_not_stored(self):
        source = {"url": self.source.url, "forward_headers": ["Authorization"]}
        await self.interrupted(source=source, lines=["Authorization: Bearer secret"])
        self.assertNotIn("secret", self.files[0].read_text())
        self.begin(source=source)
        await self.assertFaulted("headers that it forwards")

    async def test_after_a_day_it_gets_a_fault(self):
        await self.interrupted()
        self.clock.advance(24 * 3600 + 1)
        self.begin()
        await self.assertFaulted("within a day")

    async def test_an_address_that_is_no_longer_allowed_is_not_called(self):
        await self.interrupted()
        self.begin({"reply_to": ["https://127.0.0.1:1/other"]})
        await self.ended(lost=1)
        self.assertEqual((self.receiver.wires, self.source.requests), ([], []))
        self.assertIn(f"{self.accepted.headers['X-Request-Id']}: it was accepted, and gets neither", self.log)
        metrics = self.node.service.overview().exposition().decode()
        self.assertIn('xcwado_async_replies_total{outcome="lost"} 1.0', metrics)

    async def test_its_listener_has_gone(self):
        await self.interrupted()
        self.files[0].write_text(self.files[0].read_text().replace('"responding"', '"dicomweb"'))
        self.begin()
        await self.ended(lost=1)
        self.assertIn("there is no dicomweb listener", self.log)


class Reloads(AcceptedCase):
    async def reload_between_attempts(self, source, **listener):
        self.receiver.answer = BUSY
        self.begin(source={"url": self.source.url, "forward_headers": ["Authorization"]})
        await self.ask_later(["Authorization: Bearer secret"])
        await self.node.transfer()
        listener |= {"soap_path": "/xcai", "reply_to": [self.receiver.url]}
        self.configuration(source, responding=listener)
        await self.node.service.reload()
        self.receiver.answer = ACCEPTED
        self.receiver.requests.clear()
        self.source.requests.clear()
        await self.pass_time(5)

    async def test_the_next_attempt_retrieves_from_the_new_source(self):
        other = self.origin(archive(*FILES))
        await self.reload_between_attempts({"url": other.url, "forward_headers": ["Authorization"]})
        await self.assertAnswered()
        self.assertEqual([r.headers["Authorization"] for r in other.requests], ["Bearer secret"] * 3)
        await until(lambda: not self.staging.used)

    async def test_a_caller_who_is_removed_gets_no_further_image(self):
        await self.reload_between_attempts(self.source, allow=["other.test"])
        await self.assertFaulted("not allowed here")


class Store(AcceptedCase):
    def hold_fsync(self):
        """Until the event is set, no file of the store reaches the disk."""
        release, self.syncing, real = threading.Event(), [], os.fsync

        def fsync(descriptor):
            if "accepted" in Path(f"/proc/self/fd/{descriptor}").readlink().parts:
                self.syncing.append(descriptor)
                release.wait()
            real(descriptor)

        self.patch(os, "fsync", fsync)
        self.addCleanup(release.set)
        return release

    async def test_the_202_waits_for_the_disk(self):
        self.begin()
        release = self.hold_fsync()
        wire = await self.ask_later()
        await until(lambda: self.syncing)
        await settle()
        self.assertEqual((wire.received, self.source.wires), (b"", []))
        release.set()
        self.assertEqual((await wire.reply()).status, 202)
        await self.assertAnswered()

    async def test_a_disk_that_hangs_is_a_fault_and_no_later_answer(self):
        self.begin()
        release = self.hold_fsync()
        wire = await self.ask_later()
        await until(lambda: self.syncing)
        await self.pass_time(60)
        await self.assertFault(wire, 503, "Receiver", "cannot store")
        release.set()
        await until(lambda: [path.name for path in self.store.iterdir()] == ["folder.lock"])
        self.assertEqual(self.receiver.wires, [])

    async def test_a_store_that_cannot_be_written_is_a_fault_that_names_no_path(self):
        self.begin()
        self.store.touch()
        fault = await self.assertFault(await self.ask_later(), 503, "Receiver", "cannot store")
        self.assertNotIn(str(self.folder), fault.reason)
        self.assertEqual(self.source.wires, [])

    async def test_a_file_that_cannot_be_removed_is_not_answered_again(self):
        def unlink(path, real=Path.unlink, **options):
            if path.suffix == ".v1":
                raise OSError(errno.EACCES, "Permission denied")
            real(path, **options)

        self.patch(Path, "unlink", unlink)
        self.begin()
        await self.ask_later()
        await until(lambda: "cannot be changed: Permission denied" in self.log)
        found = await self.pending.store.take_over()
        self.assertEqual((found.taken, found.others, self.pending.outcomes), ([], 1, {"answered": 1}))

    async def test_its_size_is_bounded(self):
        self.patch(front_store, "MAX_BYTES", 500)
        self.begin()
        await self.assertFault(await self.ask_later(), 503, "Receiver", "too many asynchronous")

    async def test_two_processes_share_the_limit_and_each_request_has_one_owner(self):
        self.begin(limits={"pending_replies": 1})
        answer, self.source.answer = self.source.answer, None
        await (await self.ask_later()).reply()
        first, shared = self.node, self.store
        (self.folder / "other").mkdir()
        (self.folder / "other" / "accepted").symlink_to(shared)
        self.begin(limits={"pending_replies": 1}, audit={"spool": "other"})
        await self.assertFault(await self.ask_later(), 503, "Receiver", "too many asynchronous")
        await self.pass_time(5)
        self.assertEqual((len(self.pending), len(self.source.requests)), (0, 3))
        self.source.answer = answer
        first.service.process.node.abort()
        await self.tick_until(lambda: self.receiver.requests, 0.2)
        await self.assertAnswered()

    async def test_damage_costs_only_what_it_touches(self):
        await self.interrupted()
        [file] = self.files
        whole = file.read_bytes()
        file.write_bytes(whole + b'\n{"attempts":\xff')
        for name, data in (("cut.v1", whole[:200]), ("never-accepted.new", whole), ("later.v2", b"?")):
            (self.store / name).write_bytes(data)
        self.begin()
        await self.ended(answered=1, lost=1)
        self.assertEqual(sorted(p.name for p in self.store.iterdir()), ["damaged", "folder.lock", "later.v2"])
        await self.pass_time(5)
        self.assertEqual((self.log.count("later release"), len(self.receiver.requests)), (1, 1))

    async def test_the_released_format_opens_whole(self):
        (store := self.folder / "released").mkdir()
        shutil.copy(Path(__file__).with_name("accepted.v1"), store)
        requests = front_store.RequestStore(self.runtime, store)
        [owned] = (await requests.take_over()).taken
        requests.remove(owned)
        request, state, caller = owned.request, owned.state, owned.request.caller
        self.assertEqual(request.documents, [("2.999.1", LOCATION, "1.2.3", "1.2.3.1", "1.2.3.1.1")])
        self.assertEqual(
            (request.role, request.message_id, request.response_id), ("responding", ID, "urn:uuid:2")
        )
        self.assertEqual((caller.peer.names, caller.user.name), ({"viewer.test"}, "Müller^Jo"))
        self.assertEqual((request.scopes, request.header_names), (("RAD-75",), {"host"}))
        self.assertEqual(caller.peer.chain, (b"leaf", b"CA"))
        self.assertEqual(
            (request.reply_to.parameters[:9], request.fault_to.address), ("<t:Ticket", "https://a.test/f")
        )
        self.assertEqual((state.attempts, state.crashes, state.running, state.due), (2, 1, True, 1790000020))
        self.assertEqual((state.fault.message_id, state.fault.as_refusal().status), ("urn:uuid:3", 502))
        await until(lambda: owned.descriptor < 0)
