"""Debian's Chromium, headless and confined to 127.0.0.1, driven over its DevTools pipe."""

import base64
import contextlib
import hashlib
import itertools
import json
import os
import signal
import socket
import time
from io import BytesIO
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from PIL import Image

from tests.support.peers import program
from tests.support.processes import Process, wait_for

PATIENCE = 180  # seconds; a large page drawn in software, on a busy machine
_FLAGS = (
    "--headless",
    "--remote-debugging-pipe",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-extensions",
    "--disable-quic",
    "--disable-sync",
    "--password-store=basic",
    "--lang=en-US",
    # WebGL without a graphics card
    "--use-angle=swiftshader",
    "--enable-unsafe-swiftshader",
    "--disable-gpu-compositing",
    "--disable-gpu-watchdog",
)


class DevToolsError(Exception):
    pass


def _key_hash(certificate_file):
    key = x509.load_pem_x509_certificate(Path(certificate_file).read_bytes()).public_key()
    digest = hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).digest()
    return base64.b64encode(digest).decode()


class Browser(Process):
    """One tab. It has no client certificate, and trusts the one server certificate that it is given."""

    def __init__(self, site, certificate_file, width=1280, height=720):
        chromium = program("chromium", "chromium")
        home = site.folder / "chromium"
        home.mkdir()
        self._net_log = home / "net.json"
        self._size = {"width": width, "height": height}
        self._pipe, self._far_end = map(site.enter_context, socket.socketpair())
        self._pipe.settimeout(PATIENCE)
        self._unread, self._numbers, self._tab = b"", itertools.count(1), {}
        self.console = []
        far = self._far_end.fileno()
        command = [
            *("bash", "-c", f'exec "$@" 3<&{far} 4>&{far}', "bash", chromium),
            *_FLAGS,
            *(["--no-sandbox"] if os.geteuid() == 0 else []),
            f"--user-data-dir={home}/profile",
            f"--ignore-certificate-errors-spki-list={_key_hash(certificate_file)}",
            f"--log-net-log={self._net_log}",
            "about:blank",
        ]
        environment = {"PATH": os.environ["PATH"], "HOME": str(home), "TMPDIR": str(home)}
        super().__init__(
            command, home / "output.log", pass_fds=[far], env=environment, start_new_session=True
        )

    def ready(self):
        self._far_end.close()
        target = self.call("Target.createTarget", url="about:blank")
        self._tab = self.call("Target.attachToTarget", flatten=True, **target)
        self.call("Emulation.setDeviceMetricsOverride", deviceScaleFactor=1, mobile=False, **self._size)
        self.call("Log.enable")
        return True

    def kill(self):
        """Its grandchildren too, which would go on writing to the profile."""
        if self._popen:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
        super().kill()

    def _send(self, method, params, tab):
        number = next(self._numbers)
        self._pipe.sendall(
            json.dumps({"id": number, "method": method, "params": params, **tab}).encode() + b"\0"
        )
        return number

    def _receive(self):
        while b"\0" not in self._unread:
            data = self._pipe.recv(1 << 20)
            assert data, f"Chromium has gone:\n{self.log}"
            self._unread += data
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def call(self, method, **params):
        number = self._send(method, params, self._tab)
        while (message := self._receive()).get("id") != number:
            if message.get("method") == "Log.entryAdded":
                entry = message["params"]["entry"]
                self.console.append(f"{entry['level']}: {entry['text']} {entry.get('url', '')}")
        if "error" in message:
            raise DevToolsError(f"{method}: {message['error']}")
        return message["result"]

    def open(self, url):
        assert "errorText" not in (result := self.call("Page.navigate", url=url)), result

    def evaluate(self, expression):
        """Its value; None if it throws, or if the page is being replaced."""
        try:
            result = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        except DevToolsError:
            return None
        return None if "exceptionDetails" in result else result["result"].get("value")

    def until(self, condition, explain=lambda: ""):
        """As `wait_for`, but slowly enough to leave the page some CPU, and failing with what it shows."""

        def check():
            time.sleep(0.3)
            return condition()

        def state():
            return "\n".join([explain(), self.evaluate("document.body.innerText") or "", *self.console])

        return wait_for(check, PATIENCE, state)

    def box(self, expression):
        """Left, top, right and bottom of an element, once it is there."""
        script = (
            f"(b => b.width && [b.left, b.top, b.right, b.bottom])(({expression}).getBoundingClientRect())"
        )
        return tuple(map(round, self.until(lambda: self.evaluate(script), lambda: expression)))

    def click(self, expression):
        self.until(lambda: self.evaluate(f"({expression}).click(), true"), lambda: expression)

    def screenshot(self):
        return Image.open(BytesIO(base64.b64decode(self.call("Page.captureScreenshot")["data"])))

    def quit(self):
        """Ends it, and returns the URLs that pages and their workers asked for, whether or not they were
        reached, and the addresses that any part of it tried to connect to."""
        self._send("Browser.close", {}, {})
        self.wait(PATIENCE)
        log = json.loads(self._net_log.read_bytes())

        def events(name, key):
            kind = log["constants"]["logEventTypes"][name]
            return [e["params"] for e in log["events"] if e["type"] == kind and key in e.get("params", ())]

        # Chromium's own requests to its maker have no initiator. They fail for want of an address.
        urls = [e["url"] for e in events("URL_REQUEST_START_JOB", "url") if e["initiator"] != "not an origin"]
        return urls, {e["address"] for e in events("TCP_CONNECT_ATTEMPT", "address")}
