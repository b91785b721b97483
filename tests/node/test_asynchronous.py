"""Asynchronous SOAP on a node of several real processes, which are killed."""

import queue

from tests.node.support import COMMUNITY, WorkersCase
from tests.soak.observe import metric
from tests.soak.server import Server
from tests.support import soap
from tests.support.dicom import instance
from tests.support.processes import free_port

IMAGE = instance(pixels=bytes(range(256)) * 8000)
ACCEPTED = b"HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n"


class Mailbox(Server):
    """Takes SOAP messages with a 202."""

    def __init__(self, site):
        super().__init__(site, "peer.test")
        self._messages = queue.SimpleQueue()

    def answer(self, sock, target, headers, file):
        body = file.read(int(headers.get("Content-Length", 0)))
        while "Content-Length" not in headers and (chunk := file.read(int(file.readline(), 16) + 2)[:-2]):
            body += chunk
        sock.sendall(ACCEPTED)
        self._messages.put((headers["Content-Type"], body))
        return True

    def next(self):
        return soap.Message(*self._messages.get(timeout=60))


class Asynchronous(WorkersCase):
    def begin(self, **limits):
        self.caller, self.peer = self.site.run(Mailbox(self.site)), self.site.run(Mailbox(self.site))
        listen = f"127.0.0.1:{free_port()}"
        self.url = f"https://{listen}/xcai"
        listener = {"listen": listen, "soap_path": "/xcai", "reply_to": self.caller.origin}
        self.configure(limits=limits, responding=listener)
        source = {"url": self.peer.origin, "protocol": "rad-69", "reply_url": f"{self.url}/replies"}
        self.gateway.config["sources"] = {"archive": source}
        self.site.run(self.gateway)
        self.await_workers()

    def post(self, body, path=""):
        return self.site.session().post(
            self.url + path, body, headers={"Content-Type": soap.MTOM}, timeout=60
        )

    def ask(self):
        headers = f"<wsa:MessageID>{soap.ID}</wsa:MessageID>{soap.endpoint('ReplyTo', self.caller.origin)}"
        wish = soap.Wish(home=f"urn:oid:{COMMUNITY}", repository="archive")
        return self.post(soap.packed(soap.envelope(soap.RAD_75, soap.asking([wish]), headers)))

    def accepted(self, partition):
        """Returns the request that the peer then gets."""
        with self.only(partition):
            self.assertEqual(self.ask().status_code, 202)
            return self.peer.next()

    def reply(self, asked):
        return self.post(soap.holding(IMAGE)(asked), "/replies")

    def assertAnswered(self):
        answer = self.caller.next()
        self.assertTrue((answer.relates_to, answer.files) == (soap.ID, [IMAGE]))
        self.gateway.wait_until(lambda: not list(self.site.folder.glob("spool*/accepted/*.v1")))
        self.assertNotIn("Traceback", self.gateway.log)

    def test_an_answer_that_reaches_the_other_worker_and_a_limit_for_both(self):
        self.begin(pending_replies=1)
        asked = self.accepted("worker-1")
        self.gateway.wait_until(lambda: metric(self.gateway, "async_replies_pending") == 1)
        with self.only("worker-2"):
            self.assertEqual(self.ask().status_code, 503)
            session = self.site.session()
            session.get(f"{self.url}?wsdl", timeout=60)  # its connection stays with this worker
        body, headers = soap.holding(IMAGE)(asked), {"Content-Type": soap.MTOM}
        self.assertEqual(
            session.post(f"{self.url}/replies", body, headers=headers, timeout=60).status_code, 202
        )
        self.assertAnswered()

    def test_its_worker_is_killed(self):
        self.begin()
        first = self.accepted("worker-2")
        self.kill("worker-2")
        second, late = self.peer.next(), self.reply(first)
        self.assertEqual(late.status_code, 400)
        self.assertIn("no request awaits this answer", late.text)
        self.assertEqual(self.reply(second).status_code, 202)
        self.assertAnswered()
        self.assertEqual(self.gateway.log.count("is resumed"), 1)

    def test_a_stop_and_a_kill_with_changes_in_the_number_of_workers(self):
        self.begin(shutdown_seconds=0.1)
        self.accepted("worker-2")
        for end, workers in ((self.gateway.stop, 3), (self.gateway.kill, 1)):
            end()
            self.gateway.config["workers"] = workers
            self.gateway.start()
            asked = self.peer.next()
        self.assertEqual(self.reply(asked).status_code, 202)
        self.assertAnswered()
