"""The `orderby` parameter."""

import random
from functools import partial

from twisted.trial.unittest import SynchronousTestCase

from tests.dicom.test_matching import dataset, parse
from xcwado.dicomweb.search.order import sort_key


class Order(SynchronousTestCase):
    def key(self, query):
        search = parse(f"orderby={query}", "/instances")
        return partial(sort_key, search.order, search.zone)

    def assertSorted(self, query, datasets):
        keys = list(map(self.key(query), datasets))
        self.assertEqual(keys, sorted(set(keys)), query)

    def test_each_kind_of_value_in_both_directions_with_empty_ones_last(self):
        for keyword, values in {
            "PatientWeight": [-10, "-2.5", 0, 9, "10", 1e30],
            "PatientAge": ["020D", "003W", "011M", "002Y"],
            "StudyDate": ["1999.12.31", "20000101"],
            "StudyTime": ["08", "08:30:00", "083000.5", "10"],
            "StudyID": ["a", "AB", "b"],
            "PatientName": [
                "doe",
                {"Alphabetic": "Doe^Zoe"},
                "Doerr^Al",
                "Émile",
                "Ezra",
                {"Ideographic": "山"},
            ],
            "ModalitiesInStudy": [["CT"], ["CT", "SR"], ["CTA"]],
            "ObservationDateTime": ["202401010030+0100", "202312312345+0000", "2024"],
        }.items():
            datasets = [dataset(**{keyword: value}) for value in values]
            for empty in (
                {},
                dataset(**{keyword: []}),
                dataset(**{keyword: [None]}),
                dataset(**{keyword: " "}),
            ):
                self.assertSorted(keyword, [*datasets, empty])
                self.assertSorted(f"-{keyword}", [*reversed(datasets), empty])

    def test_a_time_settles_the_ties_that_the_named_keys_leave(self):
        rows = [
            ("20240101", "A", "10"),
            ("20240101", "A", "11"),
            ("20240101", "B", "09"),
            ("20240102", "A", "08"),
        ]
        datasets = [dataset(StudyDate=date, PatientID=name, StudyTime=time) for date, name, time in rows]
        self.assertSorted("StudyDate,+00100020", datasets)
        self.assertSorted("-studydate&orderby=-PatientID", datasets[::-1])

    def test_a_zone_counts_only_if_the_query_has_one(self):
        east = dataset(StudyDate="20240102", StudyTime="01", TimezoneOffsetFromUTC="+0900")
        west = dataset(StudyDate="20240101", StudyTime="20", TimezoneOffsetFromUTC="-0500")
        self.assertSorted("StudyDate", [west, east])
        self.assertSorted("StudyDate&TimezoneOffsetFromUTC=+0000", [east, west])

    def test_several_keys_agree_with_sorting_by_each_in_turn(self):
        chance = random.Random(5)
        rows = {
            ("".join(chance.choices("ab", k=chance.randint(1, 3))), chance.randint(-9, 99))
            for _ in range(300)
        }
        rows = sorted(sorted(rows, key=lambda row: row[1]), key=lambda row: row[0], reverse=True)
        self.assertSorted("-StudyID,SeriesNumber", [dataset(StudyID=a, SeriesNumber=b) for a, b in rows])

    def test_what_cannot_be_sorted_by_is_named_and_ignored(self):
        search = parse("orderby=KVP,Modality,-00080051.00400032,00080051,,%3Cb%3E%0A")
        self.assertEqual(list(map(str, search.order)), ["-00080051.00400032"])
        self.assertEqual(
            search.warnings, ("The results cannot be sorted by KVP, Modality, 00080051, (an odd name)",)
        )
