"""At-least-once delivery, against a scripted repository."""

from types import SimpleNamespace

from tests.audit.samples import record
from tests.support.audit import Message, frames
from tests.support.case import ARCHIVE, CA, GatewayCase
from tests.support.wire import Wire, settle, until
from xcwado.cli.demo.pki import general_name, issue


class Repository:
    def __init__(self, case, **options):
        self._case = case
        self.wires = []
        self.port = 0
        self.reading = True
        self.start(**options)
        self.url = f"tls://127.0.0.1:{self.port}"

    def start(self, credential=ARCHIVE, trusted=CA):
        self._listening = self._case.listen(self._new_wire, credential, trusted, self.port)
        self.port = self._listening.getHost().port

    def _new_wire(self):
        self.wires.append(Wire(lambda wire: self.reading or wire.pause()))
        return self.wires[-1]

    async def stop(self):
        await self._listening.stopListening()
        for wire in self.wires:
            if not wire.lost:
                wire.reset()
        await settle()

    @property
    def messages(self):
        return [Message(frame) for wire in self.wires for frame in frames(bytes(wire.received))]

    @property
    def patients(self):
        return [message.patient for message in self.messages if message.patient]


class Delivering(GatewayCase):
    def start(self, *repositories, **sections):
        self.node = self.gateway(audit={"repositories": [r.url for r in repositories]}, **sections)
        self.trail = self.node.service.process.trail

    def add(self, *patients):
        for patient in patients:
            self.trail.spool.add(record(patient))

    def confirmed(self):
        return all(self.trail.spool.backlog(sender.url) == 0 for sender in self.trail.delivery.senders)

    async def test_a_receiver_that_takes_a_frame_only_where_a_read_ends_gets_them_all(self):
        taken = []

        def arrived(wire):
            size, _, message = bytes(wire.received).partition(b" ")
            if len(message) == int(size):
                taken.append(Message(message).patient)
                wire.received.clear()

        port = self.listen(lambda: Wire(arrived)).getHost().port
        self.start(SimpleNamespace(url=f"tls://127.0.0.1:{port}"))
        patients = [str(number) for number in range(600)]
        self.add(*patients)
        await self.tick_until(self.confirmed)
        self.assertEqual(taken, ["", *patients])

    async def test_frames_count_bytes(self):
        repository = Repository(self)
        self.start(repository)
        self.add("Ö", "山田")
        await self.tick_until(lambda: len(repository.messages) == 3)
        self.assertEqual([m.validate().patient_name for m in repository.messages], ["", "Ö", "山田"])

    async def test_a_clean_restart_repeats_nothing(self):
        repository = Repository(self)
        for patient in "AB":
            self.start(repository)
            self.add(patient)
            await self.node.stop()
        self.assertEqual(
            [m.patient or m.type for m in repository.messages],
            ["110120", "A", "110121", "110120", "B", "110121"],
        )

    async def test_records_outlive_an_outage_and_a_restart(self):
        repository = Repository(self)
        await repository.stop()
        self.start(repository)
        self.add("A", "B", "C")
        await self.node.stop()
        self.start(repository)
        await self.pass_time(1)
        repository.start()
        await self.tick_until(lambda: len(repository.patients) == 3)
        self.assertEqual(repository.patients, ["A", "B", "C"])

    async def test_a_repository_that_restarts_between_two_records(self):
        repository = Repository(self)
        self.start(repository)
        self.add("A")
        await self.tick_until(lambda: repository.patients)
        await repository.stop()
        repository.wires.clear()  # it had not saved anything
        repository.start()
        self.add("B")
        await self.tick_until(self.confirmed)
        self.assertEqual(repository.patients, ["A", "B"])

    async def test_a_write_is_not_delivery_however_long_ago(self):
        repository = Repository(self)
        repository.reading = False
        self.start(repository)
        await self.tick_until(lambda: repository.messages)
        patients = [str(number) for number in range(50)]
        self.add(*patients)
        for _ in range(10):
            await self.pass_time(60)
        self.assertFalse(self.confirmed())
        await repository.stop()
        repository.wires.clear()
        repository.reading = True
        repository.start()
        await self.tick_until(self.confirmed)
        self.assertEqual(repository.patients[-50:], patients)

    async def test_one_repository_does_not_wait_for_another(self):
        up, down = Repository(self), Repository(self)
        await down.stop()
        self.start(up, down)
        self.add("A")
        await self.tick_until(lambda: self.trail.spool.backlog(up.url) == 0)
        down.start()
        await self.tick_until(self.confirmed)
        self.assertEqual((up.patients, down.patients), (["A"], ["A"]))

    async def test_failing_to_deliver_does_not_feed_the_spool(self):
        repository = Repository(self, trusted=issue("Other CA", authority=True))
        self.start(repository, limits={"connect_seconds": 3600, "reconnect_seconds": 5})
        # Slowly at first: at the pace below, a wait can end before the refusal arrives.
        await self.tick_until(lambda: "it does not trust our CA" in self.log)
        await self.tick_until(lambda: len(repository.wires) >= 100, step=2)
        self.assertEqual([m.type for m in self.node.messages()], ["110120", "110126"])
        self.assertFalse(self.confirmed())
        self.assertIn("it does not trust our CA (unknown CA); records wait in the spool", self.log)

    async def test_attempts_are_never_more_than_the_longest_wait_apart(self):
        repository = Repository(self)
        await repository.stop()
        self.start(repository)
        for _ in range(12):
            await self.pass_time(3600)
        repository.start()
        await self.pass_time(30)
        await until(lambda: repository.messages)
        self.assertEqual(self.log.count("records wait in the spool"), 1)

    async def test_the_repositorys_name_is_checked(self):
        repository = Repository(self, credential=issue("x.test", CA, names=[general_name("x.test")]))
        self.start(repository)
        await self.tick_until(lambda: "wrong name" in self.log)
        self.assertEqual(repository.messages, [])

    async def test_a_full_spool_empties_and_serves_again(self):
        repository = Repository(self)
        await repository.stop()
        self.start(repository, limits={"spool_bytes": "256KiB"})
        patients = []
        while not self.trail.spool.obstacle:
            patients.append(str(len(patients)))
            self.add(patients[-1])
        repository.start()
        await self.tick_until(lambda: not self.trail.spool.obstacle and self.confirmed())
        self.assertEqual(repository.patients, patients)
