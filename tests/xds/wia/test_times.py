"""Local study dates beside the registry's UTC."""

from twisted.trial.unittest import SynchronousTestCase

from tests.support.case import LOCATION
from tests.support.dicom import instance
from tests.support.wire import response
from tests.support.xds import kos
from tests.xds.wia.test_endpoint import FIRST, PATIENT, XdsCase
from xcwado.xds.wia.times import StudyMoment, study_moment


class MomentTests(SynchronousTestCase):
    def test_what_the_registrys_time_adds(self):
        for own, start, expected in (
            ("20240105 2030 ", "20240106043010", "20240105 2030 -0800"),
            ("20240105 2030 ", "202401051445", "20240105 2030 +0545"),
            ("20240105 2030 ", "20240106044100", "20240105 2030 "),
            ("20240105 2030 -0700", "20240106043000", "20240105 2030 -0700"),
            ("20240105  -0800", "20240106043000", "20240105 203000 -0800"),
            ("  -0800", "202401060430", "20240105 2030 -0800"),
            ("  ", "202401060430", "20240106 0430 +0000"),
            ("20240105 2030 ", "20240106", "20240105 2030 "),
            ("20150105 2030 ", "20240106", "20240106  +0000"),
            ("20240105 2030 ", "2024", "20240105 2030 "),
            ("May noon x", "99991231235960", "May noon x"),
        ):
            self.assertEqual(" ".join(study_moment(StudyMoment(*own.split(" ")), start)), expected)


class DateSearchTests(XdsCase):
    def add(self, study, **attributes):
        evening = {"StudyDate": "20240105", "StudyTime": "203000"} | attributes
        stop = {"serviceStopTime": ["20240106053000"]}
        self.registry.add(kos(study, FIRST, **evening), "P1", start="20240106043000", slots=stop)

    async def test_an_evening_study_is_found_under_its_own_date_or_in_the_querys_zone(self):
        (self.folder / "one").mkdir()
        attributes = {"StudyDate": "20240105", "StudyTime": "203000", "TimezoneOffsetFromUTC": "-0800"}
        (self.folder / "one" / "a").write_bytes(instance(**attributes))
        self.add("1.2.3", StudyDate="", StudyTime="")
        self.add("1.2.4", TimezoneOffsetFromUTC="-0800")
        self.add("1.2.5")
        self.start(sources={LOCATION: {"folder": str(self.folder / "one")}})
        zone = "TimezoneOffsetFromUTC"
        for keys, found in {
            "StudyDate=20240105": True,
            "StudyDate=20240106": False,
            "StudyDate=20240105-20240105&StudyTime=20-2030": True,
            "StudyDate=-20240105": True,
            f"StudyDate=20240105&{zone}=-0800": True,
            f"StudyDate=20240105&{zone}=%2B0000": False,
            f"StudyDate=20240106-20240106&StudyTime=1830-1930&{zone}=%2B1400": True,
        }.items():
            self.assertEqual(await self.studies(keys), ["1.2.3", "1.2.4", "1.2.5"] if found else [], keys)

    async def test_a_study_of_no_known_zone_is_found_by_its_entrys_time_in_a_search_with_a_zone(self):
        self.add("1.2.3", StudyTime="201900")
        self.start(source=self.origin(lambda _: response(b"", 500)))
        for keys, count in {
            "20240105-20240105": 1,
            "20240106-20240106&TimezoneOffsetFromUTC=%2B0000": 1,
            "20240105-20240105&TimezoneOffsetFromUTC=-0800": 1,
            "20240105&TimezoneOffsetFromUTC=%2B0000": 0,
        }.items():
            reply = await self.get(f"/studies?{PATIENT}&StudyDate={keys}")
            self.assertEqual(
                (reply.status, reply.headers["X-Incomplete"]), (200 if count else 204, None), keys
            )

    async def test_a_study_that_only_its_entry_dates_may_be_of_the_day_before_or_after(self):
        self.add("1.2.3", StudyDate="", StudyTime="")
        self.start(source=self.origin(lambda _: response(b"", 500)))
        for keys, expected in {
            "20240105": (204, "true"),
            "20240106": (200, None),
            "20240106&StudyTime=20-21": (204, "true"),
            "20240107": (204, "true"),
            "20240101": (204, None),
            "20240105&TimezoneOffsetFromUTC=%2B0000": (204, None),
        }.items():
            reply = await self.get(f"/studies?{PATIENT}&StudyDate={keys}")
            self.assertEqual((reply.status, reply.headers["X-Incomplete"]), expected, keys)

    async def test_the_end_of_a_range_is_sent_at_every_precision(self):
        self.start()
        for keys, times in {
            "20240105-20240106&StudyTime=10-11": ["20240104100000", "20240107120000"],
            "20240105-20240106&StudyTime=1000-1100": ["20240104100000", "20240107110100"],
            "20240105-20240106&StudyTime=100000-110000.5": ["20240104100000", "20240107110001"],
            "20240105-20240106&StudyTime=10-235960": ["20240104100000", "20240108000000"],
            "20240105-20240106&TimezoneOffsetFromUTC=-0800": ["20240105080000", "20240107080000"],
            "20240105-20240106&StudyTime=10-11&00080201=%2B0000": ["20240105100000", "20240106120000"],
            "-20240231": ["20240304000000"],
            "20240105-&TimezoneOffsetFromUTC=%2B1400": ["20240104100000"],
            "00010101-99991230": [],
        }.items():
            await self.studies(f"StudyDate={keys}")
            self.assertEqual([text for _, [text] in self.registry.queries[-1][1][3:]], times, keys)
