"""Medplum's FHIR router, store and validator, from `make medplum`, in the shell tests/interop/medplum."""

import json

from tests.support.mhd import FHIR
from tests.support.peers import Server, program
from tests.support.shared import ROOT, missing

_PACKAGES = ROOT / ".medplum"


class Medplum(Server):
    """An MHD server and an audit repository. Reading needs `token`, and a search has pages of two."""

    token = "for-medplum"

    def __init__(self, site):
        node = program("node", "nodejs")
        if not (_PACKAGES / "installed").exists():
            missing("Medplum is absent: run make medplum")
        super().__init__(site, "medplum")
        self.url = f"https://127.0.0.1:{self.port}/fhir"
        self._session = site.session("loader.test")
        settings = {"packages": str(_PACKAGES), "port": self.port, "token": self.token, "page": 2}
        file = self.file("settings.json", json.dumps(settings | site.tls("documents.test")))
        self.command = [node, str(ROOT / "tests/interop/medplum/server.cjs"), file]

    def put(self, resource):
        url = f"{self.url}/{resource['resourceType']}/{resource['id']}"
        self._session.put(url, json.dumps(resource), headers={"Content-Type": FHIR}).raise_for_status()

    def search(self, query):
        reply = self._session.get(f"{self.url}/{query}", headers={"Authorization": f"Bearer {self.token}"})
        reply.raise_for_status()
        return [entry["resource"] for entry in reply.json().get("entry", ())]

    def requests(self):
        """Each has a method, a url and a status; and how many resources were validated, with what issues."""
        return [json.loads(line) for line in self.log.splitlines() if line.startswith("{")]
