"""The examples of a backend and of a front in the manual, inside a real gateway."""

import re
import subprocess
import sys

from tests.support.case import GatewayCase, url
from tests.support.dicom import instance, multipart
from tests.support.shared import ROOT
from tests.support.wire import response
from xcwado.node.backends import BackendRegistry
from xcwado.node.gateways import Node

PAGE = (ROOT / "docs/development/extending.md").read_text()
BACKEND, FRONT = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def defined(code, name):
    namespace = {}
    exec(code, namespace)
    return namespace[name]


class Examples(GatewayCase):
    def test_they_have_the_types_of_their_protocols(self):
        uses = """
from xcwado.backends.base import Backend
from xcwado.gateway.context import Front
def use(backend: FlatBackend, front: ShortUrlFront) -> tuple[Backend, Front]:
    return backend, front
"""
        (file := self.folder / "examples.py").write_text(BACKEND + FRONT + uses)
        command = [sys.executable, "-m", "mypy", f"--cache-dir={self.folder / 'cache'}", file]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)

    async def test_the_backend(self):
        content = instance(uid="5", pixels=bytes(600_000))
        (self.folder / "5.dcm").write_bytes(content)
        backend = defined(BACKEND, "FlatBackend")(self.runtime, self.folder, 60)
        self.patch(BackendRegistry, "_build", lambda *_: backend)
        node = self.gateway(self.origin())
        reply = await node.get(url("/studies/1.2.3/series/1.2.3.1/instances/5"))
        self.assertEqual((reply.status, reply.whole, reply.body), (200, True, content))
        self.assertEqual((await node.transfer()).patient, "P1")
        self.assertEqual((await node.get(url("/studies/1.2.3/series/1.2.3.1/instances/6"))).status, 404)
        self.assertEqual((await node.get()).status, 501)

    def with_front(self, **sections):
        front, fronts = defined(FRONT, "ShortUrlFront")(), Node._fronts
        self.patch(Node, "_fronts", lambda *given: [front, *fronts(*given)])
        return self.gateway(self.origin(response(multipart(instance()))), **sections)

    async def test_the_front(self):
        node = self.with_front()
        self.assertEqual((await node.get("/study/1.2.3")).payloads, [instance()])
        self.assertEqual((await node.transfer()).patient, "P1")

    async def test_the_front_refuses_a_caller_who_is_not_allowed(self):
        node = self.with_front(responding={"allow": ["other.test"]})
        self.assertRefused(await node.get("/study/1.2.3"), 403, "not allowed")
        self.assertEqual(len(node.messages("110113")), 1)
