"""Proof that a wrong, short or cut body of each kind is seen for what it is."""

import email
import gzip
import zipfile
from io import BytesIO
from types import SimpleNamespace

from twisted.trial.unittest import SynchronousTestCase

from tests.soak.archive import ADDRESS, BOUNDARY, reply_to
from tests.soak.content import Content, examine
from tests.soak.plan import Plan
from tests.soak.routes import LEVELS, METADATA, SOAP
from tests.soak.studies import study
from tests.support import soap
from tests.support.dicom import multipart, part

NUMBER = 8  # its two patients differ in their issuers' qualifiers alone
FIRST, SECOND = study(NUMBER).instances[:2]
A, B = study(NUMBER).patients


def plan_for(kind, level="series", instance=FIRST, number=NUMBER):
    series, uid = instance.series * (level != "study"), instance.uid * (level == "instance")
    return Plan("id", number, kind=kind, series=series, instance=uid, frames=(1,) * (kind == "frames"))


def zipped(*instances):
    with zipfile.ZipFile(file := BytesIO(), "w") as archive:
        for instance in instances:
            archive.writestr(instance.uid, instance.file)
    return "application/zip", file.getvalue()


def answer(sent, errors=(), **dialect):
    request = SimpleNamespace(action=soap.RAD_69, id=soap.ID)
    documents = [(soap.Wish(uid), file) for uid, file in sent]
    return soap.MTOM, soap.answering(
        request, documents, [(uid, "XDSRepositoryError") for uid in errors], **dialect
    ) + b"\r\n"


def honest(plan):
    if plan.kind == "zip":
        return zipped(*plan.instances)
    if plan.kind in SOAP:
        return answer([(instance.uid, instance.file) for instance in plan.instances])
    reply = reply_to(plan.path, xml=plan.kind == "metadata-xml")
    return reply.content_type, reply.body.replace(ADDRESS.encode(), b"gateway")


def content(plan, content_type, body, status=200, header=""):
    return examine(plan, status, email.message_from_string(f"Content-Type: {content_type}\n{header}\n"), body)


class Examining(SynchronousTestCase):
    def test_every_kind_whole_cut_and_of_another_study(self):
        for kind, level in ((kind, level) for kind, levels in LEVELS.items() for level in levels):
            plan = plan_for(kind, level)
            content_type, body = honest(plan)
            self.assertEqual(content(plan, content_type, body)[:4], (True, True, True, False), plan)
            self.assertEqual(content(plan, content_type, body[:-30])[:3], (False, False, False), plan)
            other = plan_for(kind, level, study(1).instances[0], 1)
            self.assertEqual(content(plan, *honest(other))[:3], (True, False, False), plan)

    def test_the_other_patients_instance(self):
        for kind in (kind for kind, levels in LEVELS.items() if "instance" in levels):
            wrong = honest(plan_for(kind, "instance", SECOND))
            self.assertEqual(content(plan_for(kind, "instance"), *wrong)[:3], (True, False, False), kind)

    def test_metadata_of_the_right_instance_with_another_patient(self):
        patient = FIRST.patient
        for kind in METADATA:
            content_type, body = honest(plan := plan_for(kind, "instance"))
            for fact in (patient.id, patient.issuer, patient.universal_id):
                altered = body.replace(fact.encode(), b"2.999")
                self.assertEqual(content(plan, content_type, altered)[:3], (True, False, False), (kind, fact))

    def test_gzip(self):
        content_type, body = honest(plan := plan_for("metadata"))
        packed, header = gzip.compress(body), "Content-Encoding: gzip\n"
        self.assertEqual(
            content(plan, content_type, packed, header=header), Content(True, True, True, False, (A, B))
        )
        self.assertEqual(content(plan, content_type, packed[:-30], header=header)[:3], (False, False, False))

    def test_one_altered_byte(self):
        for kind in ("instances", "zip", "frames", "bulkdata", "rendered", "soap"):
            content_type, body = honest(plan := plan_for(kind, "instance" if kind == "frames" else "series"))
            altered = body[:-999] + bytes([body[-999] ^ 1]) + body[-998:]
            self.assertEqual(content(plan, content_type, altered)[:3], (True, False, False), kind)

    def test_frames_out_of_order(self):
        instance = next(i for i in study(NUMBER).instances if i.frames > 1)
        plan = plan_for("frames", "instance", instance)._replace(frames=(1, 2))
        self.assertTrue(content(plan, *honest(plan)).exact)
        self.assertEqual(content(plan, *honest(plan._replace(frames=(2, 1))))[:3], (True, True, False))

    def test_an_instance_lacking_or_twice(self):
        plan = plan_for("instances")
        content_type, short = honest(plan)[0], multipart(FIRST.file, boundary=BOUNDARY)
        self.assertEqual(content(plan, content_type, short), Content(True, True, False, False, (A,)))
        self.assertEqual(content(plan, content_type, short, 206), Content(True, True, False, True, (A,)))
        warning = 'Warning: 299 - "The reply may be incomplete"\n'
        self.assertEqual(content(plan, content_type, short, header=warning)[:4], (True, True, False, True))
        twice = multipart(FIRST.file, FIRST.file, boundary=BOUNDARY)
        self.assertEqual(content(plan, content_type, twice)[:3], (True, False, False))
        self.assertEqual(content(plan_for("zip"), *zipped(SECOND)), Content(True, True, False, False, (B,)))

    def test_a_soap_answer_must_name_what_it_lacks(self):
        plan, sent = plan_for("soap"), [(FIRST.uid, FIRST.file)]
        for reply, admitted in (
            (answer(sent, [SECOND.uid]), True),
            (answer(sent), False),
            (answer(sent, [FIRST.uid]), False),
            (answer(sent, [SECOND.uid], status=soap.STATUSES["Success"]), False),
        ):
            self.assertEqual(content(plan, *reply), Content(True, True, False, admitted, (A,)))

    def test_soap_files_under_each_others_uids(self):
        swapped = answer([(FIRST.uid, SECOND.file), (SECOND.uid, FIRST.file)])
        self.assertEqual(content(plan_for("soap"), *swapped), Content(True, patients=(A, B)))

    def test_the_archives_address(self):
        for kind in METADATA:
            reply = reply_to((plan := plan_for(kind)).path, xml=kind == "metadata-xml")
            self.assertEqual(content(plan, reply.content_type, reply.body)[:3], (True, False, False), kind)

    def test_whose_a_cut_reply_is(self):
        for kind in ("instances", "zip", "metadata", "metadata-xml", "bulkdata", "soap"):
            content_type, body = honest(plan := plan_for(kind))
            patients = [
                content(plan, content_type, body[:size]).patients for size in range(0, len(body), 499)
            ]
            self.assertEqual(list(dict.fromkeys(patients)), [(), (A,), (A, B)], kind)

    def test_whose_a_picture_is(self):
        self.assertEqual(content(plan := plan_for("thumbnail"), *honest(plan)).patients, (B,))
        content_type, body = honest(plan := plan_for("rendered"))
        self.assertEqual(content(plan, content_type, body[:-999]).patients, (A,))
        content_type, body = honest(plan := plan_for("rendered", "instance", SECOND))
        self.assertEqual(content(plan, content_type, body[:10]).patients, (B,))

    def test_bulk_data_may_come_in_frames_if_they_are_all_there_in_order(self):
        plan = plan_for(
            "bulkdata", "instance", next(each for each in study(NUMBER).instances if each.frames > 1)
        )
        [instance] = plan.instances
        every = list(range(1, instance.frames + 1))
        for numbers, exact in ((every, True), (every[:-1], False), (every[::-1], False)):
            parts = (part(instance.frame(n), b"Content-Location: /frames/%d\r\n" % n) for n in numbers)
            found = content(plan, "multipart/related; boundary=B", b"".join(parts) + b"--B--\r\n")
            self.assertEqual(found.exact, exact, numbers)
