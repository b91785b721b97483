"""The real OHIF viewer in Chromium, through two gateways, to a real Orthanc; audited to a real rsyslog.

With SCREENSHOT=/some/file.jpg in the environment, it saves what the viewer shows.
"""

import os
import time
from pathlib import Path
from urllib.parse import urlsplit

import numpy
import pydicom
from PIL import Image, ImageOps
from pydicom.pixels import apply_color_lut, apply_windowing
from twisted.trial.unittest import SynchronousTestCase

from tests.support import tokens
from tests.support.browser import Browser
from tests.support.ohif import Ohif
from tests.support.peers import Orthanc, Rsyslog
from tests.support.processes import Site

FILES = Path(pydicom.__file__).with_name("data") / "test_files"
MR, ULTRASOUND = FILES / "examples_overlay.dcm", FILES / "examples_palette.dcm"
NEAR, FAR, LOCATION = "2.999.1", "2.999.2", "2.999.2.1"
RESOURCES = ["instances", "rendered", "thumbnail", "metadata", "frames", "bulkdata", "search"]
ACTIVITY, ACCESSED, TRANSFERRED, QUERY, ALERT = "110100", "110103", "110104", "110112", "110113"
ALIKE = 0.97
# The viewer's notice and its guided tour lie over the image.
DISMISS = """[...document.querySelectorAll('button')]
    .filter(button => ['Confirm and hide', 'Skip all'].includes(button.innerText.trim()))
    .forEach(button => button.click())"""


def element(tag, text):
    return f"[...document.querySelectorAll('{tag}')].find(e => e.innerText.includes('{text}'))"


def picture(data):
    """The instance as pydicom would show it."""
    if data.PhotometricInterpretation == "PALETTE COLOR":
        values = apply_color_lut(data.pixel_array, data)
    else:
        values = apply_windowing(data.pixel_array, data)
    return Image.fromarray((values / values.max() * 255).astype("uint8")).convert("RGB")


def likeness(viewport, expected):
    """The correlation of the expected picture with the place where the viewer fits it."""
    fitted = ImageOps.fit(viewport, expected.size, Image.Resampling.BOX)
    shown, wanted = (numpy.asarray(image.reduce(4), float).ravel() for image in (fitted, expected))
    return numpy.corrcoef(shown, wanted)[0, 1] if shown.std() else 0


class TwoGatewaysAway(SynchronousTestCase):
    def setUp(self):
        site = self.enterContext(Site())
        self.viewer, signer = site.run(Ohif()), tokens.Signer()
        orthanc, self.rsyslog = site.run(Orthanc(site)), site.run(Rsyslog(site))
        for file in (MR, ULTRASOUND):
            self.assertTrue(orthanc.store(file.read_bytes()))
        (site.folder / "keys.json").write_bytes(tokens.jwks(signer))
        audit = {"repositories": self.rsyslog.url}
        self.far = site.gateway(
            FAR, responding={"resources": RESOURCES}, sources={LOCATION: {"url": orthanc.url}}, audit=audit
        )
        for_browsers = {
            "resources": RESOURCES,
            "cors": [self.viewer.origin],
            "tokens": tokens.tokens_section("keys.json"),
            "client_certificate": "optional",
        }
        self.near = site.gateway(
            NEAR, initiating=for_browsers, communities={FAR: {"url": self.far.base()}}, audit=audit
        )
        self.source, now = self.near.url("initiating", FAR, LOCATION), int(time.time())
        self.viewer.configure(self.source, signer.token(now, sub="dr-grey", exp=now + 3600))
        self.browser = site.run(Browser(site, self.near.config["tls"]["certificate"]))

    def show(self, data):
        """Pick the study from the list, as a user would, and wait until the screen shows its image."""
        browser, expected, scores = self.browser, picture(data), []
        browser.open(self.viewer.origin)
        browser.click(element("tr", data.PatientName.family_name))
        browser.click(element("button", "Basic Viewer"))

        def drawn():
            browser.evaluate(DISMISS)
            box = browser.box("document.querySelector('canvas.cornerstone-canvas')")
            viewport = browser.screenshot().convert("RGB").crop(box)
            scores.append(likeness(viewport, expected))
            return scores[-1] > ALIKE and viewport

        viewport = browser.until(drawn, lambda: f"likeness: {scores[-3:]}")
        self.assertLess(likeness(viewport, ImageOps.mirror(expected)), ALIKE - 0.1)

    def test_a_user_signs_in_lists_the_studies_and_sees_their_images(self):
        mr, ultrasound = studies = [pydicom.dcmread(file) for file in (MR, ULTRASOUND)]
        self.show(mr)
        if path := os.environ.get("SCREENSHOT"):
            time.sleep(3)  # for the thumbnail to come, and the tour to fade
            self.browser.screenshot().convert("RGB").save(path)
        self.show(ultrasound)  # its palette comes by way of BulkDataURIs
        urls, addresses = self.browser.quit()

        allowed = {urlsplit(url).netloc for url in (self.viewer.origin, self.source)}
        self.assertEqual({urlsplit(url).netloc for url in urls}, allowed)
        self.assertEqual(addresses, allowed)
        asked = [url for url in urls if url.startswith(self.source)]
        for resource in ("/studies?", "/series?", "/metadata", "/frames/1", "/bulk/"):
            self.assertTrue(any(resource in url for url in asked), resource)

        for gateway in (self.near, self.far):
            self.assertEqual(gateway.stop(), 0)
            self.assertNotIn("Traceback", gateway.log)
        self.assertAudited(studies)

    def assertAudited(self, studies):
        records = [m for m in self.rsyslog.messages() if m.validate().event != ACTIVITY]
        # Chromium drops a handshake in which it is first asked for a certificate, and begins again.
        self.assertEqual([m for m in records if m.event == ALERT], [])
        trail = [m for m in records if m.outcome == 0]  # leaving a page may cut a request
        near, far = f"urn:oid:{NEAR}", f"urn:oid:{FAR}"
        user = f"{tokens.AUDIENCE}<dr-grey@{tokens.ISSUER}>"
        self.assertEqual({m.user for m in trail if m.site == near}, {user})
        self.assertEqual({m.requester for m in trail if m.site == far}, {f"CN=gateway-{NEAR}"})
        self.assertEqual({m.site for m in trail if m.event == QUERY}, {near, far})
        self.assertEqual(
            {(m.site, m.event, m.study, m.patient) for m in trail if m.event != QUERY},
            {
                (site, event, data.StudyInstanceUID, data.PatientID)
                for site, event in ((near, ACCESSED), (near, TRANSFERRED), (far, TRANSFERRED))
                for data in studies
            },
        )


class Confinement(SynchronousTestCase):
    def test_a_call_to_another_name_fails_and_is_seen_even_from_a_worker(self):
        site = self.enterContext(Site())
        host = site.run(Ohif())
        browser = site.run(Browser(site, site.tls("unused.test")["certificate"]))
        browser.open(f"{host.origin}/manifest.json")
        browser.until(lambda: browser.evaluate("location.origin") == host.origin)
        alias = f"http://localhost:{host.server_port}/manifest.json"
        script = (
            f"fetch('{alias}', {{mode: 'no-cors'}}).then(() => 'reached', () => 'failed').then(postMessage)"
        )
        browser.evaluate(
            f"new Worker(URL.createObjectURL(new Blob([`{script}`]))).onmessage = e => window.fate = e.data"
        )
        self.assertEqual(browser.until(lambda: browser.evaluate("window.fate")), "failed")
        self.assertIn(alias, browser.quit()[0])
