"""The examples of a backend and of a front in the manual, inside a real gateway."""

import re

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
