"""Queries, and what they match."""

import fnmatch
import itertools
import random
import subprocess
import sys
from datetime import UTC, datetime, timedelta

from twisted.trial.unittest import SynchronousTestCase

from xcwado.dicom.attributes import TAGS, VRS
from xcwado.dicom.matching import TIME_OF_DATE, matcher, possible_days
from xcwado.dicomweb.search.names import is_misspelt, may_be_attribute, path_of
from xcwado.dicomweb.search.query import ResultSelector, parse_search
from xcwado.dicomweb.uri import parse_resource
from xcwado.refusal import Refusal


def parse(query, path="/studies"):
    return parse_search(parse_resource(path), query.encode())


def matches(data, keys):
    return matcher(keys)(data)


def dataset(**attributes):
    tags = {TAGS[keyword.lower()]: value for keyword, value in attributes.items()}
    return {f"{t:08X}": {"vr": VRS[t], "Value": v if isinstance(v, list) else [v]} for t, v in tags.items()}


class Queries(SynchronousTestCase):
    def test_the_table_agrees_with_pydicom_but_does_not_need_it(self):
        from pydicom.datadict import dictionary_VR, keyword_for_tag

        for keyword, tag in TAGS.items():
            self.assertEqual((keyword, VRS[tag]), (keyword_for_tag(tag).lower(), dictionary_VR(tag)))
        code = "import sys, xcwado.dicomweb.search.query; sys.exit('pydicom' in sys.modules)"
        self.assertEqual(subprocess.run([sys.executable, "-c", code]).returncode, 0)

    def test_every_part(self):
        search = parse(
            "patientname=M%C3%BCller+A,B&0020000d=1,2&StudyInstanceUID=3%5C2&00080051.UniversalEntityID=x"
            "&includefield=00081030%2CModality&includefield=all,Foo&limit=5&OFFSET=07&fuzzymatching=True"
            "&Bar=1&Baz&accept=*/*&_=1&",
            "/studies/1/instances",
        )
        self.assertEqual(
            [key[:2] for key in search.keys],
            [
                ((0x100010,), ("Müller+A,B", "Müller A,B")),
                ((0x20000D,), ("1", "2", "3")),
                ((0x80051, 0x400032), ("x",)),
            ],
        )
        self.assertEqual([key.path for key in search.fields], [(0x81030,), (0x80060,)])
        self.assertEqual((search.level, search.limit, search.offset), ("instance", 5, 7))
        self.assertEqual((search.all_fields, search.fuzzy), (True, True))
        self.assertEqual((search.unknown_keys, search.unknown_fields), (("Bar",), ("Foo", "Baz")))

    def test_what_cannot_be_an_attribute_is_ignored_with_a_warning(self):
        resource = parse_resource("/studies")
        search = parse("patientid=1&orderby=-StudyDate,-StudyTime&_t=%FF&sort[Secret]=1&pretty&$top=2")
        selection = ResultSelector(search, resource)
        self.assertEqual([key.values for key in selection.keys["study"]], [("1",)])
        [warning] = selection.warnings
        self.assertTrue(warning.endswith("ignored: _t, (an odd name), pretty"), warning)
        self.assertEqual(search.unknown_keys, ())
        for query in ("PatinetID=1", "patientid[]=1", "patientid.x=1", "%20PatientID=1", "0010002=1"):
            refusal = self.assertRaises(Refusal, lambda query=query: ResultSelector(parse(query), resource))
            self.assertEqual(refusal.status, 400)

    def test_which_names_are_ignored_and_which_refused(self):
        for name in (
            "X-Request-Id",
            "1700000000000",
            "",
            "%3Cb%3E%0D%0A",
            "%C3%A9",
            "SpecificCharacterSet",
            "00080005",
        ):
            search = parse(f"{name}=1")
            self.assertEqual((search.keys, search.unknown_keys, search.parameters), ((), (), ()), name)
            self.assertRegex(" ".join(search.warnings), r"have been ignored: [\w ()-]+\Z")
        for name in (
            "patinetid",
            "PatinetID",
            "Patient-ID",
            "(0010,0020)",
            "0x00100020",
            "00080051.UniversalEntityId2",
        ):
            self.assertEqual(self.assertRaises(Refusal, parse, f"{name}=1").status, 400, name)

    def test_the_keywords_of_the_dictionary_are_left_to_an_archive(self):
        from pydicom.datadict import keyword_dict

        others = [word for word in keyword_dict if word and not path_of(word)]
        self.assertEqual([word for word in others if is_misspelt(word) or not may_be_attribute(word)], [])

    def test_the_fixed_warnings(self):
        self.assertEqual(
            parse("emptyvaluematching=true&multiplevaluematching=true").warnings,
            (
                "The emptyvaluematching parameter is not supported."
                " Empty Value Matching has not been performed.",
                "The multiplevaluematching parameter is not supported."
                " Multiple Value Matching has not been performed.",
            ),
        )

    def test_a_raw_plus(self):
        for query, readings in {
            "StudyDescription=CT+Head": [("CT+Head", "CT Head")],
            "PatientID=AB+12": [("AB+12",), ("AB 12",)],
            "AccessionNumber=A+1%2B2": [("A+1+2",), ("A 1+2",)],
            "PatientID=AB+*": [("AB+*", "AB *")],
            "PatientID=AB%2B12": [("AB+12",)],
            "PatientID=+": [("+",)],
            "PatientName=+*": [("+*",)],
            "ModalitiesInStudy=CT,+MR": [("CT", "MR")],
            "PatientWeight=1e+2": [("1e+2",)],
        }.items():
            search = parse(query)
            self.assertEqual([each.keys[0].values for each in (search, search.spaced) if each], readings)

    def test_a_refusal_names_the_parameter_and_not_its_value(self):
        for query, words in {
            "limit=Secret": "limit",
            "offset=-1": "offset",
            "limit=1&limit=2": "limit",
            "limit=" + "9" * 5000: "limit",
            "fuzzymatching=Secret": "fuzzymatching",
            "includefield=Secret%0D%0A!": "includefield",
            "PatientName=Secret%FF": "PatientName",
            "Patient%20Secret=1": "neither a keyword nor a tag",
            "StudyDate=Secret": "StudyDate",
            "StudyDate=2020-01-01": "StudyDate",
            "StudyTime=25": "StudyTime",
            "TimezoneOffsetFromUTC=Secret": "TimezoneOffsetFromUTC",
            "TimezoneOffsetFromUTC=+2500": "TimezoneOffsetFromUTC",
            "00080201=+0100&00080201=-0100": "two values",
            "PatientSize=Secret": "PatientSize",
            "StudyInstanceUID=Secret*": "StudyInstanceUID",
            "00080051=Secret": "00080051 is a sequence",
        }.items():
            refusal = self.assertRaises(Refusal, lambda query=query: matches({}, parse(query).keys))
            self.assertEqual((refusal.status, words in refusal.cause), (400, True), query)
            self.assertNotIn("secret", str(refusal).lower())

    def test_any_query_is_matched_or_refused(self):
        chance, outcomes = random.Random(1), set()
        names = [*TAGS, "limit", "includefield", "0040A073.0040A030", "00080051.00400031", "%"]
        bits = [*"*?-^=\\,.+ 0129a", "%00", "%ff", "20200101", "1030", "-0500", "1e999", "0001", "9999"]
        values = ["1", None, 2.5, {"Alphabetic": None}, {"00400031": 1}, "00010101+1400", []]
        data = {f"{tag:08X}": {"Value": values} for tag in VRS}
        resource = parse_resource("/instances")
        for _ in range(3000):
            pairs = (
                f"{n}={''.join(chance.choices(bits, k=chance.randrange(4)))}" for n in chance.sample(names, 2)
            )
            try:
                search = parse_search(resource, "&".join(pairs).encode())
                ResultSelector(search, resource)
                outcomes.add(matches(data, search.keys))
            except Refusal as refusal:
                outcomes.add(refusal.status)
        self.assertEqual(outcomes, {True, False, 400})


class Matching(SynchronousTestCase):
    def check(self, data, fitting, others):
        for expected, queries in ((True, fitting), (False, others)):
            for query in queries.split():
                self.assertEqual(matches(data, parse(query).keys), expected, query)

    def test_text_numbers_and_lists(self):
        self.check(
            dataset(PatientID="a.b(1", ModalitiesInStudy=["CT", "SR"], SeriesNumber=7, SOPClassUID="1.2"),
            "PatientID=a.b(1 PatientID=a?b* StudyID= StudyID=* StudyDate=* ModalitiesInStudy=SR"
            " ModalitiesInStudy=MR,CT SeriesNumber=007 SOPClassUID=1.3,1.2",
            "PatientID=A.B(1 PatientID=a.b PatientID=a..(1 StudyID=?* ModalitiesInStudy=MR SeriesNumber=70"
            " SOPClassUID=1.20 SOPClassUID=, PatientID=a*&SeriesNumber=8",
        )

    def test_wildcards_agree_with_fnmatch_and_never_backtrack(self):
        chance = random.Random(2)
        for _ in range(4000):
            pattern = "".join(chance.choices("ab*?", k=chance.randint(1, 9)))
            text = "".join(chance.choices("ab", k=chance.randint(1, 7)))
            found = matches(dataset(PatientID=text), parse(f"PatientID={pattern}").keys)
            self.assertEqual(found, fnmatch.fnmatchcase(text, pattern), (pattern, text))
        self.check(dataset(PatientID="a" * 1000), "", f"PatientID={'*a' * 400}*b*")
        self.check(dataset(PatientID="a" * 20_000), f"PatientID=*{'a?' * 900}*", f"PatientID=*{'a?' * 900}b*")

    def test_names(self):
        self.check(
            dataset(PatientName={"Alphabetic": "Müller^Tarou^^", "Ideographic": "山田^太郎"}),
            "PatientName=MÜLLER^tarou PatientName=mu%CC%88ller* PatientName=m?ller^tarou^* PatientName=山田*"
            " PatientName==山田^太郎 PatientName=m*=山* PatientName=müller^tarou^^^=",
            "PatientName=Müller PatientName=Muller* PatientName=山田*= PatientName=m*=川* PatientName=^",
        )

    def test_dates_and_times(self):
        self.check(
            dataset(StudyDate="2020.07.06", StudyTime="080030.5"),
            "StudyDate=20200706 StudyDate=20200706- StudyDate=-20200706 StudyTime=08 StudyTime=-0800"
            " StudyDate=20200705-20200707&StudyTime=1000-1800 StudyDate=20200705-&StudyTime=0900-",
            "StudyDate=20200707- StudyTime=080031- StudyTime=1000-1800 StudyDate=20200706&StudyTime=1000-1800"
            " StudyDate=20200706-20200707&StudyTime=1000-1800 StudyDate=20200705-20200707&StudyTime=1000"
            " StudyDate=-20200706&StudyTime=-0759 PatientBirthDate=-20200101",
        )
        both = "StudyDate=2020070{}-20200707&StudyTime=10-18"
        self.check(dataset(StudyDate="20200706"), both.format(5), both.format(6))

    def test_only_ranges_of_one_form_combine(self):
        days, hours = ("20200705-20200707", "20200705-", "-20200707"), ("1000-1800", "1000-", "-0700")
        data = dataset(StudyDate="20200706", StudyTime="0800")
        for date, time in itertools.product(range(3), repeat=2):
            keys = parse(f"StudyDate={days[date]}&StudyTime={hours[time]}").keys
            self.assertEqual(matches(data, keys), date == time, keys)

    def test_the_spellings_of_a_zone(self):
        texts = ("+0130", "%2B0130", "%200130", "0130", "%2B01:30", "-0130", "", "*")
        self.assertEqual([parse(f"00080201={text}").zone for text in texts], [*[90] * 5, -90, None, None])

    def test_a_zone_moves_every_date_with_its_time(self):
        fitting = "D=20231231 T=2330 D=20231231&T=23 D=-20231231 T=2300-"
        fitting += " D=20231231-&T=2330- D=-20240101&T=-00"
        others = "D=20240101 T=0030 D=20240101&T=2330 D=20240101- T=-0100 D=20231231-&T=2331-"
        for date, time in TIME_OF_DATE.items():
            data = dataset(TimezoneOffsetFromUTC="+0100")
            data |= {f"{date:08X}": {"Value": ["20240101"]}, f"{time:08X}": {"Value": ["0030"]}}
            queries = (
                " ".join(f"{query}&00080201=+0000" for query in each.split())
                .replace("D=", f"{date:08X}=")
                .replace("T=", f"{time:08X}=")
                for each in (fitting, others)
            )
            self.check(data, *queries)

    def test_what_cannot_be_moved_is_compared_as_written(self):
        query = "StudyDate=20240101&00080201=-0800"
        self.check(dataset(StudyDate="20240101", StudyTime="0030"), query, "")
        self.check(dataset(StudyDate="20240101", TimezoneOffsetFromUTC="+0100"), query, "")
        self.check(dataset(StudyDate="20240101", StudyTime="00", TimezoneOffsetFromUTC="CET"), query, "")
        self.check(
            dataset(StudyTime="0030", TimezoneOffsetFromUTC="+0100"), "StudyTime=1530&00080201=-0800", ""
        )

    def test_a_date_time_takes_the_zone_of_its_data_set_and_its_key_that_of_the_query(self):
        item = dataset(VerificationDateTime="20240101003000")
        self.check(
            dataset(VerifyingObserverSequence=item, TimezoneOffsetFromUTC="+0100"),
            "0040A073.0040A030=20231231&00080201=+0000 0040A073.0040A030=20240101+0100&00080201=-0800",
            "0040A073.0040A030=20240101&00080201=+0000 0040A073.0040A030=20231231",
        )

    def test_zones_agree_with_datetime_and_narrowing_loses_nothing(self):
        chance = random.Random(4)
        for _ in range(500):
            utc = datetime(2024, 2, 27, tzinfo=UTC) + timedelta(minutes=chance.randrange(6000))
            zones = [chance.choice(("-1200", "-0330", "+0000", "+0545", "+1400")) for _ in range(2)]
            own, asked = (utc + datetime.strptime(zone, "%z").utcoffset() for zone in zones)
            data = dataset(StudyDate=f"{own:%Y%m%d}", StudyTime=f"{own:%H%M}", TimezoneOffsetFromUTC=zones[0])
            keys = parse(f"StudyDate={asked:%Y%m%d}&StudyTime={asked:%H%M}&00080201={zones[1]}").keys
            first, last = possible_days(keys[0])
            self.assertTrue(matches(data, keys) and first <= f"{own:%Y%m%d}" <= last, (data, keys))
            self.assertEqual(matches(data, [key._replace(zone=None) for key in keys]), own == asked)

    def test_date_times_with_zones(self):
        fitting = "2020 2019-2020 20200101 2019123123%2B0000 2019123123+0000 2019123118-0500-2019123119-0500"
        others = "2019 2021- 20200101+0000 -2019123117-0500"
        queries = (" ".join(f"ObservationDateTime={v}" for v in each.split()) for each in (fitting, others))
        self.check(dataset(ObservationDateTime="20200101003000+0100"), *queries)

    def test_one_item_must_match_every_key(self):
        items = [dataset(CodeValue="1", CodeMeaning="a"), dataset(CodeValue="2", CodeMeaning="b")]
        self.check(
            dataset(ProcedureCodeSequence=items),
            "00081032.CodeValue=2&00081032.CodeMeaning=b 00080051.00400031= 00081032=",
            "00081032.CodeValue=1&00081032.CodeMeaning=b 00080051.00400031=a CodeValue=1",
        )
