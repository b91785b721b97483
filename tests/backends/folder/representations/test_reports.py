"""Reports as rendered resources, alone and among images and documents."""

from pydicom.uid import ComprehensiveSRStorage, EncapsulatedPDFStorage

from tests.backends.folder.pictures import RAMP, SERIES, RenderingCase, image
from tests.dicom.reports import content, report
from tests.support.dicom import CT

REPORT, DOCUMENT = (f"{SERIES}/instances/{uid}/rendered" for uid in ("1.5", "1.6"))
FINDING = content("TEXT", "Finding", TextValue="Größe <5 mm")
PDF = report(
    uid="1.6",
    InstanceNumber=3,
    SOPClassUID=EncapsulatedPDFStorage,
    DocumentTitle="Letter",
    EncapsulatedDocument=b"%PDF-1.7 x",
)


class Reports(RenderingCase):
    async def test_media_types(self):
        self.serve(report(FINDING))
        for accept, name, words in (
            ("*/*", "text/html", "Größe &lt;5 mm"),
            ("text/*, text/html; q=0", "text/plain", "Größe <5 mm"),
            ("text/xml", "text/xml", "<value>Größe &lt;5 mm</value>"),
        ):
            reply = await self.get(REPORT, f"Accept: {accept}")
            self.assertEqual((reply.status, reply.headers["Content-Type"]), (200, f"{name}; charset=utf-8"))
            self.assertIn(words, reply.body.decode())
            self.assertEqual(reply.headers["X-Content-Type-Options"], "nosniff")
            self.assertTrue(reply.headers["Content-Location"].endswith(REPORT))
        self.assertIn("sandbox", (await self.get(REPORT)).headers["Content-Security-Policy"])
        record = (await self.node.transfers(4))[0].validate()
        self.assertEqual((record.patient, record.counts), ("P1", {ComprehensiveSRStorage: 1}))
        self.assertRefused(await self.get(REPORT, "Accept: image/jpeg"), 406, "text/html")
        self.assertRefused(await self.get(REPORT.replace("/rendered", "/frames/1/rendered")), 406, "no image")

    async def test_each_instance_of_a_series_has_its_best_type(self):
        self.serve(image(RAMP * 2, InstanceNumber=1), report(FINDING, InstanceNumber=2), PDF)
        jpeg, png, html, plain, pdf = "image/jpeg", "image/png", "text/html", "text/plain", "application/pdf"
        for accept, names, missing in (
            ("*/*", [jpeg, jpeg, html, pdf], ""),
            (f"{png}, {plain}, */*; q=0.1", [png, png, plain, pdf], ""),
            (
                f'multipart/related; type="{png}", multipart/related; type="{plain}"',
                [png, png, plain],
                "only as application/pdf",
            ),
            (f'multipart/related; type="{jpeg}"', [jpeg, jpeg], "a report only as text/html"),
            (html, [html, html], "only a cover"),
        ):
            reply = await self.get(f"{SERIES}/rendered", f"Accept: {accept}")
            self.assertEqual([head.split()[1].rstrip(";") for head, _ in reply.parts], names)
            self.assertEqual(
                (reply.status, reply.headers.get_param("type")), (206 if missing else 200, names[0])
            )
            self.assertIn(missing, reply.headers.get("Warning", ""))
        counts = (await self.node.transfers(5))[0].counts
        self.assertEqual(counts, {CT: 1, ComprehensiveSRStorage: 1, EncapsulatedPDFStorage: 1})

    async def test_a_pdf_as_html_is_a_cover_that_says_so(self):
        self.serve(PDF)
        reply = await self.get(DOCUMENT, "Accept: text/html")
        self.assertEqual((reply.status, reply.headers["X-Incomplete"]), (206, "true"))
        for words in ("Letter", "P1", "not the document", "accept=application/pdf"):
            self.assertIn(words, reply.text)
        reply = await self.get(f"{DOCUMENT}?accept=application/pdf", "Accept: text/html")
        self.assertEqual((reply.status, reply.body), (200, b"%PDF-1.7 x"))

    async def test_a_report_that_is_too_large_is_refused_and_not_cut(self):
        long = content("TEXT", "Finding", TextValue="x" * 2_000_000)
        self.serve(report(long), report(FINDING, uid="1.6"), decoding_bytes="16 MiB")
        self.assertRefused(await self.get(REPORT), 406, "decoding_bytes")
        reply = await self.get(f"{SERIES}/rendered")
        self.assertEqual((reply.status, len(reply.parts)), (206, 1))
