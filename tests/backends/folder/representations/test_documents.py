"""Encapsulated documents, under their own media type where that is safe."""

import struct

from twisted.trial.unittest import SynchronousTestCase

from tests.backends.folder.formats import OCTETS, related
from tests.backends.folder.odd import NO_IMAGE, SERIES, OddCase, one, stored
from xcwado.backends.folder.representations import rendered
from xcwado.dicomweb.documents import is_passive_xml
from xcwado.net.records import CHUNK_BYTES

PDF = b"%PDF-1.7\n" + b"% filler\n" * 200 + b"%%EOF\n"
CDA = b'<?xml-stylesheet type="text/xsl" href="CDA.xsl"?><ClinicalDocument xmlns="urn:hl7-org:v3"/>'
PAGE = b'<html xmlns="http://www.w3.org/1999/xhtml"><script>alert(1)</script></html>'
BROWSER = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"


def document(number, content, label, length=None):
    changes = {0x00420011: ("OB", content + bytes(len(content) % 2)), 0x00420012: ("LO", label.ljust(64))}
    return stored(number, NO_IMAGE | changes | {0x00420015: length and ("UL", struct.pack("<L", length))})


class Documents(OddCase):
    async def test_each_way_of_asking(self):
        cases = (
            (PDF, b"application/pdf", None, "application/pdf"),
            (PDF, b"", None, "application/pdf"),
            (CDA, b"text/XML", None, "text/xml"),
            (bytes(85), b"model/stl", 85, "model/stl"),
        )
        self.shelve(*(document(n, *case[:3]) for n, case in enumerate(cases)))
        for n, (content, _, _, name) in enumerate(cases):
            value = f"{one(n)}/bulkdata/00420011"
            for path, accept in (*((f"{one(n)}/rendered", each) for each in (name, BROWSER)), (value, name)):
                reply = await self.get(path, accept)
                self.assertEqual(
                    (reply.status, reply.headers["Content-Type"], reply.body), (200, name, content)
                )
            for path in (f"{one(n)}/rendered", value, f"{one(n)}/bulkdata")[: 3 if content is PDF else 2]:
                reply = await self.get(path, related(name))
                self.assertEqual((reply.headers.get_param("type"), reply.payloads), (name, [content]))
            self.assertEqual((await self.get(value)).payloads, [content + bytes(len(content) % 2)])
        self.assertEqual((await self.get(value, name, "Range: bytes=80-")).body, bytes(5))
        self.assertRefused(await self.get(f"{one(0)}/rendered", "image/jpeg"), 406, "application/pdf")
        self.assertRefused(await self.get(f"{one(0)}/thumbnail"), 406, "no image")

    async def test_the_audit_counts_it(self):
        self.shelve(document(1, PDF, b"application/pdf"))
        await self.get(f"{one(1)}/rendered")
        self.assertEqual((await self.node.transfer()).validate().counts, {"1.8": 1})

    async def test_a_series(self):
        self.shelve(stored(1), document(2, PDF, b"application/pdf"))
        for name in ("application/pdf", "image/jpeg"):
            reply = await self.get(f"{SERIES}/rendered", name)
            self.assertEqual(
                (reply.status, reply.headers.get_param("type"), len(reply.parts)), (206, name, 1)
            )

    async def test_no_file_can_serve_a_page_or_a_script(self):
        labels = (
            b"text/html",
            b"image/svg+xml",
            b"text/javascript",
            b"text/xml",
            b"a/b\r\nSet-Cookie: x=1",
            b"\xff",
        )
        self.shelve(*(document(n, PAGE + b" ", label) for n, label in enumerate(labels)))
        for n in range(len(labels)):
            reply = await self.get(f"{one(n)}/rendered", BROWSER)
            self.assertEqual((reply.headers["Content-Type"], reply.headers["Set-Cookie"]), (OCTETS, None))
            self.assertEqual(reply.headers["X-Content-Type-Options"], "nosniff")
            for tail in ("rendered", "bulkdata/00420011"):
                self.assertEqual((await self.get(f"{one(n)}/{tail}", "text/*, image/svg+xml")).status, 406)


class VanishingFile(OddCase):
    """The last of three documents is deleted after the request has checked it against the index."""

    async def start(self, content):
        self.shelve(*(document(n, content, b"application/pdf") for n in range(3)))
        self.last = self.folder / "images/2"
        reply = await self.series()
        self.assertEqual((reply.status, reply.payloads), (200, [content] * 3))

    def series(self):
        return self.get(f"{SERIES}/rendered", "application/pdf")

    def delete_before(self, name, uid):
        """When the function `name` is called for the instance `uid`."""
        function = getattr(rendered, name)

        def deleting(*arguments):
            if any(getattr(each, "uid", None) == uid for each in arguments):
                self.last.unlink(missing_ok=True)
            return function(*arguments)

        self.patch(rendered, name, deleting)

    async def assertBreaksOff(self, uid):
        content = PDF + bytes(2 * CHUNK_BYTES)
        await self.start(content)
        self.delete_before("_document_pieces", uid)
        reply = await self.series()
        self.assertBroken(reply)
        self.assertIn(content, reply.body)
        self.assertNotIn(f"--{reply.headers.get_param('boundary')}--".encode(), reply.raw)

    async def test_before_the_status_is_settled(self):
        await self.start(PDF)
        self.delete_before("open_data_set", "7.00")
        reply = await self.series()
        self.assertEqual((reply.status, reply.payloads), (206, [PDF] * 2))
        self.assertIn("1 instance left out", reply.headers["Warning"])

    async def test_before_the_first_byte_leaves(self):
        await self.start(PDF)
        self.delete_before("_document_pieces", "7.01")
        self.assertRefused(await self.series(), 502, "cannot be read")

    async def test_while_an_earlier_document_is_sent(self):
        await self.assertBreaksOff("7.01")

    async def test_between_its_header_and_its_content(self):
        await self.assertBreaksOff("7.02")


class PassiveXml(SynchronousTestCase):
    def test_what_is_passive(self):
        for text in (CDA, CDA.decode().encode("utf-16"), CDA.replace(b"CDA.", b"https://example.org/CDA.")):
            self.assertTrue(is_passive_xml(text[at : at + 1] for at in range(len(text))))

    def test_what_is_not(self):
        for text in (
            PAGE,
            PAGE.decode().encode("utf-16"),
            b'<a><s:svg xmlns:s="http://www.w3.org/2000/&#115;vg"/></a>',
            b'<!DOCTYPE a [<!ATTLIST a xmlns CDATA "x">]><a/>',
            b'<?xml-stylesheet href="data:text/xsl,x"?><a/>',
            b'<?xml-stylesheet href="#s"?><a xmlns:x="http://www.w3.org/1999/XSL/Transform"/>',
            b'<?xml version="1.0" encoding="unheard-of"?><a/>',
            b"<a>" * 300 + b"</a>" * 300,
            b"<a>",
        ):
            self.assertFalse(is_passive_xml([text]), text)
