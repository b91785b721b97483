"""The AuditEvents of ITI-67 and ITI-68, by the rules of MHD's profiles for a Document Consumer."""

import base64

from twisted.trial.unittest import SynchronousTestCase

from tests.audit.test_transports import converted
from xcwado.audit.events import AuditedPatient, LookupEvent, Party

PARTIES = Party("CN=viewer.test", "viewer.test"), Party("https://mhd.test/fhir", "mhd.test")
FACTS = {"patient": AuditedPatient("P1", "", "2.999.71", "ISO"), "request_id": "r1"}


class MhdProfiles(SynchronousTestCase):
    def checked(self, lookup, kind, roles):
        """Check what both profiles ask for, and return the entity of the query or the document."""
        [event] = converted(lookup)
        self.assertEqual((event.type.code, event.action, *(each.code for each in event.subtype)), kind)
        self.assertEqual(
            [(each.type.coding[0].code, each.network.address) for each in event.agent],
            list(zip(roles, ("viewer.test", "mhd.test"), strict=True)),
        )
        self.assertEqual(event.agent[0].who.as_json(), event.source.observer.as_json())
        self.assertEqual(event.agent[0].who.display, "CN=viewer.test")
        subject, request, patient = event.entity
        self.assertEqual((request.type.code, request.what.identifier.value), ("XrequestId", "r1"))
        self.assertEqual(
            (patient.type.code, patient.role.code, patient.what.identifier.value), ("1", "1", "P1")
        )
        return subject

    def test_a_search(self):
        lookup = LookupEvent("ITI-67", *PARTIES, 0, "q", query="https://mhd.test/fhir?x", **FACTS)
        query = self.checked(lookup, ("rest", "E", "search", "ITI-67"), ("110153", "110152"))
        self.assertEqual((query.role.code, query.what, query.detail), ("24", None, None))
        self.assertEqual(base64.b64decode(query.query), b"https://mhd.test/fhir?x")

    def test_a_read(self):
        lookup = LookupEvent("ITI-68", *PARTIES, 0, "2.25.1", **FACTS)
        document = self.checked(lookup, ("rest", "R", "read", "ITI-68"), ("110152", "110153"))
        self.assertEqual((document.role.code, document.what.identifier.value), ("3", "2.25.1"))
