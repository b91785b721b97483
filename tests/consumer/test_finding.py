"""Searches by MHD and QIDO-RS, before scripted servers."""

import gzip
import json
from dataclasses import replace
from urllib.parse import parse_qs, parse_qsl, urlsplit

from pydicom import Dataset
from pydicom.datadict import tag_for_keyword

from tests.consumer.case import SERIES, STUDY, ConsumerCase, images, manifest
from tests.support.mhd import FHIR, Responder, bundle, fhir, outcome
from tests.support.qido import JSON, Archive, result
from tests.support.wire import response
from xcwado.config.settings import Limits
from xcwado.consumer import ConsumerError
from xcwado.consumer.arguments import ArgumentChecker
from xcwado.consumer.finding.accession import accession_number
from xcwado.consumer.finding.model import SearchCriteria
from xcwado.consumer.finding.search import StudySearch
from xcwado.consumer.finding.server import SearchLog
from xcwado.consumer.run import RetrieveRun
from xcwado.dicom.matching import MatchingKey

ISSUER = "2.999.9"
ACCESSION_OID = "IssuerOfAccessionNumberSequence.UniversalEntityID"


def study(uid, patient="P1", oid=ISSUER, **attributes):
    if oid:
        qualifiers = Dataset()
        qualifiers.UniversalEntityID = oid
        attributes["IssuerOfPatientIDQualifiersSequence"] = [qualifiers]
    return result(StudyInstanceUID=uid, PatientID=patient, **attributes)


def issued(oid="", name=""):
    issuer = Dataset()
    issuer.UniversalEntityID, issuer.LocalNamespaceEntityID = oid, name
    return {"AccessionNumber": "A", "IssuerOfAccessionNumberSequence": [issuer]}


def asked(origin):
    """The keys of the first page of each search for studies."""
    targets = (r.target for r in origin.requests if "/studies?" in r.target and "offset" not in r.target)
    return [dict(parse_qsl(urlsplit(target).query)) for target in targets]


def careless(*studies):
    """An archive that ignores every key."""
    return lambda request: response(
        json.dumps([] if "offset" in request.target else studies).encode(), 200, JSON
    )


class FindingCase(ConsumerCase):
    def search(self, mhd=None, qido=None, limits=None, patient="P1", allow=(), **criteria):
        self.check = check = ArgumentChecker(str, replace(Limits(), **limits or {}))
        tls = check.identity(**self.files)
        mhd, qido = (
            each and check.allowed_servers(check.url("", each.url), tls, allow) for each in (mhd, qido)
        )
        return StudySearch(SearchCriteria(patient, ISSUER, **criteria), mhd or qido, mhd=mhd, qido=qido)

    async def found(self, *problems, **options):
        findings = await self.search(**options).find(self.runtime, SearchLog())
        self.assertEqual(len(findings.problems), len(problems), findings.problems)
        for words, problem in zip(problems, findings.problems, strict=True):
            self.assertIn(words, problem)
        return [each.uid for each in findings.studies]

    async def fails(self, words, **options):
        with self.assertRaises(ConsumerError) as caught:
            await self.found(**options)
        self.assertIn(words, str(caught.exception))


class ByMhd(FindingCase):
    def setUp(self):
        super().setUp()
        self.responder = Responder()
        self.mhd = self.origin(self.responder)

    def add(self, uid, patient="P1", *, named=True, **facts):
        document = manifest(1, study=uid, series=[f"{uid}.1"])
        return self.responder.add(patient, ISSUER, document, study=uid if named else "", **facts)

    def fetched(self):
        return [
            request.target.rpartition("/")[2] for request in self.mhd.requests if "Binary" in request.target
        ]

    async def test_pages_codings_and_narrowing(self):
        self.add("1.1", date="2020-01-01", modality="CT", accession="A1")
        self.add("1.2", date="2022-01-01", modality="MR", accession="A2", coding="mado")
        self.add("1.3", named=False)
        self.add("1.4", "P2")
        self.add("1.5")["content"][0]["format"]["code"] = "urn:ihe:rad:PDF"
        self.assertEqual(await self.found(mhd=self.mhd), ["1.2", "1.1", "1.3"])
        self.assertEqual(self.fetched(), ["d3"])
        for narrowing, uids in (
            ({"study": "1.3"}, ["1.3"]),
            ({"since": "20220101"}, ["1.2", "1.3"]),
            ({"until": "20200101"}, ["1.1", "1.3"]),
            ({"modalities": {"MR", "US"}}, ["1.2", "1.3"]),
        ):
            self.assertEqual(await self.found(mhd=self.mhd, **narrowing), uids)
        self.assertEqual(
            await self.found("is not known", mhd=self.mhd, accession=accession_number("A2")), ["1.2"]
        )

    async def test_an_id_stays_one_value(self):
        self.add("1.1", odd := "a|b,P1&_count=1 \\$é+")
        self.add("1.2")
        self.assertEqual(await self.found(mhd=self.mhd, patient=odd), ["1.1"])

    async def test_each_manifest_is_asked_of_its_own_community(self):
        self.add("1.1", home="2.999.2")["content"][0]["attachment"]["url"] = f"{self.mhd.url}/Binary/d1"
        self.add("1.2", home="2.999.3")
        self.add("1.3", home="../x")
        findings, wanted = await self.search(self.mhd).plan(
            self.runtime, SearchLog(), lambda listed, home: self.check.series_of(listed, home, "")
        )
        self.assertEqual(
            [(w.request.community, w.request.study) for w in wanted], [("2.999.2", "1.1"), ("2.999.3", "1.2")]
        )
        self.assertEqual([problem[:10] for problem in findings.problems], ["study 1.3:"])

    async def test_nothing_leads_out_of_the_server(self):
        other = self.origin(self.responder)
        for url in (
            f"{other.url}/Binary/d1",
            self.mhd.url.replace("https", "http"),
            "Binary/%2e%2e/%2e%2e/d1",
        ):
            self.add("1.1", named=False)["content"][0]["attachment"]["url"] = url
        self.assertEqual(await self.found(*["outside"] * 3, mhd=self.mhd), [])
        await self.fails("outside", mhd=self.origin(fhir(bundle(next=f"{other.url}?page=2"))))
        await self.fails("outside", mhd=self.origin(fhir(bundle(next="/beside?page=2"))))
        await self.fails("not followed", mhd=self.origin(response(b"", 302, Location=other.url)))
        self.assertEqual((other.requests, self.fetched()), ([], []))

    async def test_a_manifest_may_lie_beside_the_base_or_on_an_allowed_server(self):
        other = self.origin(self.responder)
        self.add("1.1", named=False)["content"][0]["attachment"]["url"] = "/beside/Binary/d1"
        self.add("1.2", named=False)["content"][0]["attachment"]["url"] = f"{other.url}/Binary/d2"
        self.assertEqual(await self.found("allow_redirect can allow it", mhd=self.mhd), ["1.1"])
        self.assertEqual(other.requests, [])
        self.assertEqual(await self.found(mhd=self.mhd, allow=[other.url]), ["1.1", "1.2"])

    async def test_each_server_of_a_redirected_search_has_a_record(self):
        for uid in ("1.1", "1.2", "1.3"):
            self.add(uid)
        moved = self.origin(
            lambda r: response(b"", 307, Location=self.mhd.url + r.target.removeprefix("/dicom-web"))
        )
        log, records = SearchLog(), []
        log.began = lambda lookup: lambda outcome, _: records.append((lookup.server.id, outcome))
        findings = await self.search(moved, allow=[self.mhd.url]).find(self.runtime, log)
        self.assertEqual((len(findings.studies), findings.problems), (3, []))
        self.assertEqual(records, [(moved.url, 0), (self.mhd.url, 0), (self.mhd.url, 0)])

    async def test_a_manifest_that_is_assembled_late(self):
        nothing = "2jmj7l5rSw0yVb/vlWAYkK/YBwk="
        for uid, facts in (
            ("1.1", {"size": 0, "hash": nothing}),
            ("1.2", {"size": 0}),
            ("1.3", {"hash": nothing}),
        ):
            self.add(uid, named=False)["content"][0]["attachment"].update(facts)
        self.assertEqual(await self.found("hash", "hash", mhd=self.mhd), ["1.1"])

    async def test_the_search_is_strict_even_if_the_server_lacks_count(self):
        self.add("1.1")
        mhd = self.origin(lambda r: fhir(outcome("no"), 400) if "_count" in r.target else self.responder(r))
        self.assertEqual(await self.found(mhd=mhd), ["1.1"])
        self.assertEqual([r.headers["Prefer"] for r in mhd.requests], ["handling=strict"] * 2)

    async def test_a_link_that_shows_a_dropped_patient_fails_the_search(self):
        one, ours = self.add("1.1"), f"?patient.identifier=urn:oid:{ISSUER}|P1"
        for pages in (
            [bundle(one, own="?status=current")],
            [bundle(one, own="DocumentReference")],
            [bundle(one, own=ours, next="?status=current&page=2")],
            [bundle(one, own=ours, next="?token=1"), bundle(one, own="?status=current&page=2")],
        ):
            await self.fails(
                "did not search for this patient", mhd=self.origin(lambda _, p=pages: fhir(p.pop(0)))
            )

    async def test_subjects_that_do_not_name_the_patient(self):
        def server(subjects, own, **patients):
            references = [self.add(f"1.{n}") | {"subject": each} for n, each in enumerate(subjects, 1)]

            def answer(request):
                if "DocumentReference" in request.target:
                    return fhir(bundle(*references, own=own and request.target))
                if not (value := patients.get(request.target.rpartition("/")[2])):
                    return fhir(outcome("no"), 403)
                identifier = {"system": f"urn:oid:{ISSUER}", "value": value}
                return fhir({"resourceType": "Patient", "identifier": [identifier]})

            return self.origin(answer)

        a, b = {"reference": "Patient/a"}, {"reference": "Patient/b"}
        foreign = {"identifier": {"system": "urn:oid:2.999.7", "value": "P1"}}
        self.assertEqual(await self.found(mhd=server([a, b], False, a="P1", b="P1")), ["1.1", "1.2"])
        self.assertEqual(await self.found(mhd=server([a, a, {}], True)), ["1.1", "1.2", "1.3"])
        for subjects, own in (([a, b], True), ([a, foreign], True), ([a, {}], False)):
            self.assertEqual(await self.found("does not show", mhd=server(subjects, own, a="P1")), ["1.1"])
        self.assertEqual(await self.found("does not show", mhd=server([a], False)), [])
        await self.fails("another patient", mhd=server([a], True, a="P2"))
        contained = self.add("1.9") | {"subject": {"reference": "#p"}}
        contained["contained"] = [{"id": "p", "identifier": [{"system": f"urn:oid:{ISSUER}", "value": "P2"}]}]
        await self.fails("another patient", mhd=self.origin(lambda r: fhir(bundle(contained, own=r.target))))

    async def test_the_issuer_of_an_accession_number_is_sent_and_checked(self):
        self.add("1.1", named=False, accession="A", system="urn:oid:2.999.81")
        qido = self.origin(careless(study("1.1", **issued("2.999.81")), study("6.1", **issued("2.999.82"))))
        self.assertEqual(await self.found(mhd=self.mhd, qido=qido), ["1.1"])
        self.assertEqual((asked(qido)[0][ACCESSION_OID], self.fetched()), ("2.999.81", []))
        other = accession_number("A", "2.999.82")
        for options in ({"qido": qido}, {}):
            self.assertEqual(await self.found(mhd=self.mhd, accession=other, **options), [])

    async def test_the_manifest_settles_an_accession_number_whose_issuer_is_in_doubt(self):
        identifier = self.add("1.1", named=False, accession="A", system="urn:oid:2.999.81")["context"][
            "related"
        ][0]
        unnamed = careless(study("1.1", AccessionNumber="A"), study("6.1", AccessionNumber="A"))
        qido = self.origin(lambda r: response(b"", 204) if ACCESSION_OID in r.target else unnamed(r))
        self.assertEqual(await self.found(mhd=self.mhd, qido=qido), ["1.1"])
        document = self.responder.documents.pop("d1")
        self.assertEqual(await self.found("only the manifest", "no study", mhd=self.mhd, qido=qido), [])
        self.responder.documents["d1"] = document
        del identifier["identifier"]["system"]
        two = self.origin(careless(study("1.1", **issued("2.999.81")), study("6.1", **issued("2.999.82"))))
        for each in (two, qido):
            self.assertEqual(await self.found(mhd=self.mhd, qido=each), ["1.1"])

    async def test_a_reference_to_two_studies_does_not_give_each_the_others_number(self):
        related = self.add("1.1", accession="A1")["context"]["related"]
        related += self.add("1.2", accession="A2")["context"]["related"]
        related += self.add("1.3", named=False, accession="A3")["context"]["related"]
        del self.responder.references[1:]
        qido = self.origin(careless(study("1.1", AccessionNumber="A1"), study("1.2", AccessionNumber="A2")))
        for number, uids in (("A2", ["1.2"]), ("A3", ["1.1", "1.2"])):
            found = await self.found(mhd=self.mhd, qido=qido, accession=accession_number(number))
            self.assertEqual(found, uids)

    async def test_an_assumed_issuer_makes_another_id_in_the_archive_another_patients(self):
        self.add("1.1")
        qido = self.origin(careless(study("1.1", "P2", oid="")))
        self.assertEqual(await self.found(mhd=self.mhd, qido=qido), ["1.1"])
        self.assertEqual(await self.found("another patient", mhd=self.mhd, qido=qido, assume_issuer=True), [])

    async def test_a_server_that_says_no_matches_by_404(self):
        self.add("1.1")
        self.add("1.2", named=False, accession="A")
        archive = careless(study("1.1"), study("1.2", AccessionNumber="A"))

        def answer(request):
            known = "IssuerOfPatientID=" in request.target and "offset" not in request.target
            return archive(request) if known else response(b"", 404)

        self.assertEqual(await self.found(mhd=self.mhd, qido=self.origin(answer)), ["1.1", "1.2"])
        nowhere = self.origin(response(b"", 404))
        self.assertEqual(await self.found("404", "404", mhd=self.mhd, qido=nowhere), [])
        await self.fails("404", qido=nowhere, since="20200101")

    async def test_a_server_that_refuses_a_search_without_the_issuer(self):
        archive = careless(study("1.1", StudyDate="20200102"), study("6.1", StudyDate="20191231"))
        qido = self.origin(
            lambda got: archive(got) if "IssuerOfPatientID=" in got.target else response(b"", 400)
        )
        self.assertEqual(await self.found(qido=qido, since="20200101"), ["1.1"])

    async def test_a_failure_is_never_an_empty_list(self):
        stranger = self.add("1.1", "P2")
        for answer, words in (
            (fhir(outcome("the registry is down"), 500), "500 (the registry is down)"),
            (fhir(outcome("the registry is down")), "the registry is down"),
            (response(b"", 204), "not a whole FHIR"),
            (response(b"<html>", 200, "text/html"), "not a whole FHIR"),
            (fhir(bundle(next="?again")), "circle"),
            (fhir(bundle(stranger)), "another patient"),
            (fhir(bundle(id="x" * 5000)), "more than 4,000 bytes"),
            (response(gzip.compress(bytes(5000)), 200, FHIR, Content_Encoding="gzip"), "more than 4,000"),
            (response(gzip.compress(b"{}")[:-3], 200, FHIR, Content_Encoding="gzip"), "cut short"),
        ):
            await self.fails(words, mhd=self.origin(answer), limits={"manifest_bytes": 4000})
        await self.found("B is away", mhd=self.origin(fhir(bundle(outcome("B is away", "warning")))))
        await self.found("counts 3", mhd=self.origin(fhir(bundle(total=3))))

    async def test_a_repeated_document_does_not_make_up_for_a_missing_one(self):
        one = self.add("1.1")
        pages = [fhir(bundle(one)), fhir(bundle(one, next="?page=2", total=2))]
        await self.found("counts 2 documents, but sent 1", mhd=self.origin(lambda _: pages.pop()))

    async def test_a_document_of_very_many_studies_is_refused(self):
        related = self.add("1.1")["context"]["related"]
        related += [{"identifier": {"system": "urn:dicom:uid", "value": f"2.{n}"}} for n in range(256)]
        await self.fails("more than 256 related identifiers", mhd=self.mhd)

    async def test_endless_pages(self):
        reference = self.add("1.1")
        endless = self.origin(lambda _: fhir(bundle(reference, next=f"?p={len(endless.requests)}")))
        await self.fails("more than 5 results", mhd=endless, limits={"search_depth": 5})

    async def test_a_bad_manifest_does_not_hide_the_others(self):
        for uid in ("1.1", "1.2", "1.3"):
            self.add(uid, named=False)
        self.responder.documents["d1"] = manifest(1, study="1.9", series=["1.9.1"]).replace(b"{", b"[", 1)
        del self.responder.documents["d2"]
        self.assertEqual(await self.found("hash", "404", mhd=self.mhd), ["1.3"])

    async def test_straight_to_qido(self):
        self.add("1.1")
        self.add("1.2", named=False, accession="A2")
        self.add("1.3", named=False)
        local = self.add("1.4", named=False, accession="A4")
        local["context"]["sourcePatientInfo"] = {"reference": "#p"}
        local["contained"] = [{"id": "p", "identifier": [{"system": "urn:oid:2.999.8", "value": "L1"}]}]
        archive = careless(
            study("1.1", "L1", "2.999.8"),
            study("1.2", AccessionNumber="A2"),
            study("1.3"),
            study("1.4", "L1", "2.999.8", AccessionNumber="A4"),
            study("6.1", "P2", AccessionNumber="A2"),
            study("6.2", "P1", "2.999.7", AccessionNumber="A2"),
        )
        self.assertEqual(
            await self.found(mhd=self.mhd, qido=self.origin(archive)), ["1.1", "1.2", "1.3", "1.4"]
        )
        self.assertEqual(self.fetched(), ["d3"])

    async def test_only_another_patient_has_the_accession_number_or_the_uid(self):
        self.add("1.1", named=False, accession="A1")
        self.add("1.2")
        qido = self.origin(careless(study("6.1", "P2", AccessionNumber="A1"), study("1.2", "P2")))
        self.assertEqual(await self.found("no study of this", "another patient", mhd=self.mhd, qido=qido), [])


class ByQido(FindingCase):
    async def test_the_issuer_is_checked_here(self):
        qido = self.origin(
            careless(
                study("1.1"),
                study("1.2", oid="", IssuerOfPatientID=ISSUER),
                study("1.3", oid="", IssuerOfPatientID="NORTH"),
                study("1.4", oid=""),
                study("6.1", oid="2.999.7", IssuerOfPatientID="NORTH"),
                study("6.2", oid="", IssuerOfPatientID="2.999.7"),
                study("6.3", "p1"),
            )
        )
        self.assertEqual(await self.found("--assume-issuer", "--issuer-name", qido=qido), ["1.1", "1.2"])
        found = await self.found(qido=qido, issuer_names=("NORTH",), assume_issuer=True)
        self.assertEqual(found, ["1.1", "1.2", "1.3", "1.4"])
        self.assertEqual(parse_qs(urlsplit(qido.requests[0].target).query)["PatientID"], ["P1"])

    async def test_a_patient_who_cannot_be_compared_is_reported(self):
        qido = self.origin(careless(study("1.1", oid="north.example", IssuerOfPatientID="NORTH")))
        for names in ((), ("NORTH",)):
            self.assertEqual(await self.found("--issuer-name", qido=qido, issuer_names=names), [])
        self.assertEqual(await self.found(qido=qido, issuer_names=("north.example",)), ["1.1"])
        self.assertEqual(await self.found(qido=qido, issuer_names=("SOUTH",)), [])
        nameless = self.origin(careless(result(StudyInstanceUID="1.1")))
        self.assertEqual(await self.found("does not give their patient id", qido=nameless), [])

    async def test_a_server_that_decodes_escapes_is_believed(self):
        def no_wildcards(request):
            return response(b"", 400 if "A?1" in request.target else 204)

        for patient in ("A 1", "山田"):
            qido = self.origin(no_wildcards)
            self.assertEqual(await self.found(qido=qido, patient=patient), [])
            self.assertNotIn("*", [keys["PatientID"] for keys in asked(qido)])

    async def test_a_server_that_matches_on_the_issuer_hides_no_study_that_names_none(self):
        named, unnamed = study("1.1", **issued("2.999.81")), study("1.2", **issued())
        qido = self.origin(
            lambda r: (careless(named) if ACCESSION_OID in r.target else careless(named, unnamed))(r)
        )
        options = {"qido": qido, "accession": accession_number("A", "2.999.81")}
        self.assertEqual(await self.found("names no issuer", **options), ["1.1"])
        self.assertEqual(await self.found(assume_issuer=True, **options), ["1.1", "1.2"])

    async def test_an_issuer_that_only_metadata_shows(self):
        listing = careless(study("1.1", oid=""), study("6.1", oid=""))

        def archive(request):
            uid = request.target.split("/")[3] if "/studies/" in request.target else ""
            header = (
                study(uid, oid=ISSUER if uid == "1.1" else "2.999.7")
                if "metadata" in request.target
                else None
            )
            one = header or result(SeriesInstanceUID="1.9", SOPInstanceUID="1.9.1")
            return careless(one)(request) if uid else listing(request)

        for assumed in (False, True):
            self.assertEqual(await self.found(qido=self.origin(archive), assume_issuer=assumed), ["1.1"])

    async def test_a_server_that_needs_the_issuer(self):
        none, one = response(b"", 204, Warning="299 x: name the issuer"), careless(study("1.1"))
        qido = self.origin(lambda r: one(r) if f"IssuerOfPatientID={ISSUER}" in r.target else none)
        self.assertEqual(await self.found(qido=qido), ["1.1"])

    async def test_every_key_is_sent_and_matched_again(self):
        keys = {
            "PatientName": "doe^j*",
            "StudyTime": "0800-0900",
            "ReferringPhysicianName": "Roe",
            "StudyID": "7",
        }
        good = keys | {
            "PatientName": "Doe^Jane",
            "StudyTime": "0830",
            "StudyDate": "20200102",
            "ModalitiesInStudy": "CT",
        }
        faults = {"PatientName": "Doe^Al", "StudyTime": "10", "ReferringPhysicianName": "", "StudyID": "8"}
        faults |= {"StudyDate": "20191231", "ModalitiesInStudy": "US", "PatientID": "P2"}
        qido = self.origin(
            careless(
                study("1.1", **good),
                study("1.2", **{name: value for name, value in good.items() if name != "StudyID"}),
                *(
                    study(f"6.{n}", **good) | result(**{name: value})
                    for n, (name, value) in enumerate(faults.items())
                ),
            )
        )
        matching = tuple(MatchingKey((tag_for_keyword(k),), (value,), k) for k, value in keys.items())
        criteria = {"keys": matching, "since": "20200101", "modalities": {"MR", "CT"}}
        self.assertEqual(await self.found("StudyID is not known", qido=qido, **criteria), ["1.1"])
        for modality, sent in zip(("CT", "MR"), asked(qido), strict=True):
            expected = keys | {"PatientID": "P1", "StudyDate": "20200101-", "ModalitiesInStudy": modality}
            self.assertEqual({name: sent[name] for name in expected}, expected)

    async def test_a_server_may_refuse_an_optional_key_or_warn_of_it(self):
        archive = careless(study("1.1", StudyDate="20200102"), study("6.1", StudyDate="20191231"))
        for refusal in (
            *(response(b"", code) for code in (400, 404, 501)),
            response(b"", 204, Warning="299 x: no"),
        ):
            for needed in ("", "IssuerOfPatientID="):

                def answer(request, refusal=refusal, needed=needed):
                    if needed not in request.target:
                        return response(b"", 204)
                    return refusal if "StudyDate" in request.target else archive(request)

                self.assertEqual(await self.found(qido=self.origin(answer), since="20200101"), ["1.1"])

    async def test_an_accession_number_whose_issuer_is_in_doubt_is_reported(self):
        studies = (
            issued("2.999.81"),
            issued(name="2.999.81"),
            issued(),
            issued(name="RIS"),
            issued("2.999.82"),
        )
        qido = self.origin(careless(*(study(f"1.{n}", **each) for n, each in enumerate(studies, 1))))
        options = {"qido": qido, "accession": accession_number("A", "urn:oid:2.999.81")}
        self.assertEqual(await self.found("names no issuer", "another form", **options), ["1.1", "1.2"])
        self.assertEqual(
            await self.found("another form", assume_issuer=True, **options), ["1.1", "1.2", "1.3"]
        )

    async def test_a_search_by_name_is_never_fetched(self):
        qido = self.origin(careless(study("1.1", PatientName="Doe")))
        search = self.search(
            qido=qido, patient="", keys=(MatchingKey((0x00100010,), ("Doe",), "PatientName"),)
        )
        with self.assertRaises(ConsumerError):
            await search.plan(self.runtime, SearchLog(), None)
        self.assertEqual(qido.requests, [])

    async def test_paging(self):
        rows = [(f"1.{n}", f"1.{n}.1", f"1.{n}.1.1", "CT") for n in range(5)]

        def origin(**quirks):
            archive = Archive(rows, **quirks)
            return self.origin(lambda r: response(b"", 404) if "/studies/" in r.target else archive(r))

        for quirks in (
            {"cap": 2},
            {"cap": 2, "warns": True, "xml": True},
            {"offset": "ignored"},
            {"offset": "refused"},
            {"most": (200, 400)},
            {"most": (3, 413)},
        ):
            found = await self.found(qido=origin(**quirks), assume_issuer=True)
            self.assertEqual(found, [row[0] for row in rows], quirks)
        stuck = origin(cap=2, warns=True, offset="ignored")
        self.assertEqual(len(await self.found("has more results", qido=stuck, assume_issuer=True)), 2)
        await self.fails("more than 3 results", qido=self.origin(Archive(rows)), limits={"search_depth": 3})

    async def test_failures_and_warnings(self):
        await self.fails("answered 500", qido=self.origin(response(b"", 500)))
        await self.fails("malformed", qido=self.origin(response(b'[{"0020000D"', 200, JSON)))
        await self.found("B is away", qido=self.origin(response(b"", 204, Warning="299 x: B is away")))

    async def test_what_a_gateway_marks_as_incomplete_is_so_in_any_words(self):
        said = '299 x "The results may be incomplete: a source has more matches than it will give"'
        marked = response(json.dumps([study("1.1")]).encode(), 200, JSON, Warning=said, X_Incomplete="true")
        qido = self.origin(lambda request: response(b"", 204) if "offset" in request.target else marked)
        self.assertEqual(await self.found("may be incomplete", qido=qido), ["1.1"])

    async def test_a_429_is_waited_out(self):
        answers, archive = [response(b"", 429, Retry_After=1)], careless(study("1.1"))
        qido = self.origin(lambda request: answers.pop() if answers else archive(request))
        self.assertEqual(await self.with_time_passing(self.found(qido=qido)), ["1.1"])

    async def test_a_repeated_instance_does_not_make_up_for_a_missing_one(self):
        def archive(request):
            if "/instances" in request.target:
                listed = {"SeriesInstanceUID": SERIES, "SOPInstanceUID": f"{SERIES}.1"}
                return careless(result(**listed), result(**listed, PatientID="P1"))(request)
            if "?" in request.target:
                return careless(study(STUDY, NumberOfStudyRelatedInstances=2))(request)
            return images(1, 1)

        search = self.search(qido=self.origin(archive))
        _, wanted = await search.plan(self.runtime, SearchLog(), None)
        fetched = await RetrieveRun(self.runtime, search.qido, wanted, self.out).run(1)
        self.assertFailed(fetched, "1 of the 2 instances", kept=[1])

    async def test_a_study_is_asked_for_by_series_if_its_instances_are_listed(self):
        archive = Archive([("1.2", "1.2.1", f"1.2.1.{n}", "CT") for n in range(3)], cap=2)
        for answer, expected in (
            (
                lambda r: response(b"", 403) if "metadata" in r.target else archive(r),
                ("1.2.1", 3),
            ),
            (lambda r: response(b"", 404) if "/instances" in r.target else archive(r), ("", 0)),
        ):
            _, wanted = await self.search(qido=self.origin(answer), assume_issuer=True).plan(
                self.runtime, SearchLog(), None
            )
            self.assertEqual([(each.request.series, len(each.instances)) for each in wanted], [expected])
            self.assertEqual(wanted[0].request.retrieve_url, "http://pacs.invalid/dicom-web")

    async def test_each_request_has_the_retrieve_url_of_the_lowest_level(self):
        def instance(series, uid, host=""):
            url = host and f"https://{host}.invalid/rs/studies/1.1/series/{series}/instances/{uid}"
            return result(SeriesInstanceUID=series, SOPInstanceUID=uid, RetrieveURL=url)

        studies = careless(study("1.1", RetrieveURL="https://a.invalid/rs/studies/1.1"))
        instances = careless(
            instance("2.1", "3.1"),
            instance("2.2", "3.2", "b"),
            instance("2.3", "3.3"),
            instance("2.3", "3.4", "c"),
        )
        qido = self.origin(lambda r: (instances if "/instances" in r.target else studies)(r))
        _, wanted = await self.search(qido=qido).plan(self.runtime, SearchLog(), None)
        self.assertEqual(
            [each.request[3:] for each in wanted],
            [
                ("2.1", "", "https://a.invalid/rs"),
                ("2.2", "", "https://b.invalid/rs"),
                ("2.3", "3.3", "https://a.invalid/rs"),
                ("2.3", "3.4", "https://c.invalid/rs"),
            ],
        )
