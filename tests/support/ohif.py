"""A web host for the real OHIF viewer, from `make ohif`, with a double for its identity provider."""

import base64
import json
import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit

from tests.support.shared import ROOT, missing

DIST = ROOT / ".ohif/dist"


class _Handler(SimpleHTTPRequestHandler):
    def do_GET(self):
        host, url = self.server, urlsplit(self.path)
        if url.path == "/app-config.js":
            self._answer("text/javascript", host.settings)
        elif url.path == "/idp/.well-known/openid-configuration":
            endpoints = {
                f"{name}_endpoint": f"{host.authority}/{name}" for name in ("authorization", "token")
            }
            self._answer("application/json", json.dumps({"issuer": host.authority, **endpoints}))
        elif url.path == "/idp/authorization":  # whoever comes is signed in
            state = dict(parse_qsl(url.query))["state"]
            self.send_response(302)
            self.send_header("Location", "/callback?" + urlencode({"code": "granted", "state": state}))
            self.end_headers()
        else:
            if not Path(self.translate_path(self.path)).is_file():
                self.path = "/index.html"  # the viewer has routes of its own
            super().do_GET()

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        # OHIF reads the subject of an ID token, and does not check its signature.
        identity = "e30." + base64.urlsafe_b64encode(b'{"sub": "user"}').decode() + "."
        grant = {"access_token": self.server.token, "id_token": identity, "token_type": "Bearer"}
        self._answer("application/json", json.dumps({**grant, "expires_in": 3600}))

    def _answer(self, content_type, text):
        self.send_response(200)
        self.send_header("Content-Type", content_type)
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


class Ohif(ThreadingHTTPServer):
    """Has its `origin` from the start, for the gateway's `cors`; needs `configure` before a browser comes."""

    request_queue_size = 64

    def __init__(self):
        if not DIST.exists():
            missing("the OHIF viewer is absent: run make ohif")
        super().__init__(("127.0.0.1", 0), partial(_Handler, directory=DIST))
        self.origin = f"http://127.0.0.1:{self.server_port}"
        self.authority = f"{self.origin}/idp"

    def configure(self, source, token):
        """etc/ohif-config.js, with this data source. Signing in gives `token`."""
        text = (ROOT / "etc/ohif-config.js").read_text()
        text = re.sub(r"https://gateway\.example\.com[^']*", source, text)
        text = text.replace("https://login.example.com/realms/hospital", self.authority)
        assert set(re.findall(r"://([^:/']*)", text)) == {"127.0.0.1"}
        self.settings, self.token = text, token

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
