"""Reading all of a source's matches, whatever its manners, from a backend with no network."""

import itertools
import json
from urllib.parse import parse_qsl

from twisted.internet.defer import Deferred
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from tests.support.qido import JSON
from xcwado.audit.events import Party
from xcwado.backends.base import Retrieval, own_head
from xcwado.backends.merge.search import merged_page
from xcwado.backends.published.search import filtered_page
from xcwado.backends.search.cursor import TURN_BYTES, SearchCursor
from xcwado.backends.search.paging import SearchStream
from xcwado.config.settings import Limits
from xcwado.dicomweb.search.query import parse_search
from xcwado.dicomweb.search.results import ResultReader
from xcwado.dicomweb.uri import Resource, Target
from xcwado.manifests.folder import ListedStudy
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal

STUDIES = Resource("search", "/studies")


def retrieval(query=b""):
    return Retrieval(Target("", "", STUDIES, query, query, ""), {}, "id", ())


def numbered(start, end):
    return [f"1.{number}" for number in range(start, end)]


class Turns(Clock):
    """Calls that are made in one turn run in the next."""

    def __init__(self):
        super().__init__()
        self.count = 0

    def callLater(self, delay, *call):
        return super().callLater(delay or 1, *call)

    def run(self, work):
        running = Deferred.fromCoroutine(work)
        while self.calls:
            self.count += 1
            self.advance(1)
        return running


class Answer:
    def __init__(self, sink, outcome):
        self.sink, self.outcome = sink, outcome

    def start(self):
        if isinstance(self.outcome, Refusal):
            self.sink.reply_failed(self.outcome)
        else:
            self.sink.reply_started(own_head(200, JSON))
            self.sink.reply_data(self.outcome, True)

    def stopProducing(self):
        pass

    pauseProducing = resumeProducing = stopProducing


class Archive:
    party = Party("archive")

    def __init__(
        self, count, *, most=10**9, status=400, cap=10**9, offsets="honoured", deepest=10**9, note=""
    ):
        self.count, self.most, self.status, self.cap = count, most, status, cap
        self.offsets, self.deepest, self.note = offsets, deepest, note
        self.asked = self.sent = 0

    def stream(self, asked, sink):
        query = {name: int(value) for name, value in parse_qsl(asked.target.query.decode())}
        limit, offset = query["limit"], query.get("offset", 0)
        self.asked += 1
        if limit > self.most:
            return Answer(sink, Refusal(self.status, "too many"))
        if offset > self.deepest or (offset and self.offsets == "refused"):
            return Answer(sink, Refusal(400, "bad offset"))
        offset = offset if self.offsets == "honoured" else 0
        found = numbered(offset, min(offset + min(limit, self.cap), self.count))
        self.sent += len(found)
        padding = {"00104000": {"Value": [self.note]}}
        return Answer(sink, json.dumps([{"0020000D": {"Value": [uid]}} | padding for uid in found]).encode())


class Published:
    """Every other study of an archive. It is its own Listings."""

    def __init__(self, runtime, archive, limits):
        self.party = archive.party
        self._runtime, self._archive, self._limits = runtime, archive, limits
        self._studies = {uid: {"2": frozenset("3")} for uid in numbered(0, archive.count)[::2]}

    async def study(self, uid):
        return ListedStudy(self._studies.get(uid, {}), {})

    def stream(self, asked, sink):
        def find(search):
            return filtered_page(self._runtime, self._archive, asked, self, self._limits, search)

        return SearchStream(asked, find, sink, self._runtime)


class CursorCase(SynchronousTestCase):
    def setUp(self):
        self.turns = Turns()
        self.runtime = Runtime(self.turns, self.turns)

    def read(self, archive, wanted=1001):
        cursor, found = SearchCursor(self.runtime, archive, retrieval(), "study", wanted, Limits()), []

        async def drain():
            while not cursor.ended:
                await cursor.fill()
                found.extend(match.uid for match in cursor.matches)
                cursor.matches.clear()

        self.successResultOf(self.turns.run(drain()))
        return found, cursor.failure or cursor.incomplete_reason


class Manners(CursorCase):
    def test_any_cap_on_the_limit_still_gives_every_match(self):
        for count, most, wanted in itertools.product((0, 1, 100, 250), (1, 7, 50, 200, 999), (2, 101, 1001)):
            for manners in ({"most": most}, {"most": most, "status": 413}, {"cap": most}):
                archive = Archive(count, **manners)
                self.assertEqual(self.read(archive, wanted), (numbered(0, count), None), (manners, wanted))
                self.assertEqual(archive.sent, count)

    def test_with_no_offset_either_it_gives_all_that_can_be_had_and_says_if_that_is_not_all(self):
        for offsets, count, wanted in itertools.product(
            ("refused", "ignored"), (3, 150, 199, 250), (2, 1001)
        ):
            found, trouble = self.read(Archive(count, most=200, offsets=offsets), wanted)
            self.assertEqual(found, numbered(0, min(count, 200)), (offsets, count, wanted))
            self.assertEqual(trouble and trouble.status, 502 if count > 200 else None)

    def test_with_no_offset_the_total_that_is_read_is_linear(self):
        archive = Archive(9000, offsets="refused")
        self.assertEqual(self.read(archive), (numbered(0, 9000), None))
        self.assertLess(archive.sent, 4 * 9000)

    def test_an_archive_that_goes_no_deeper_is_not_read_again(self):
        archive = Archive(900, cap=100, deepest=250)
        found, trouble = self.read(archive)
        self.assertEqual((found, trouble.status, archive.sent), (numbered(0, 300), 400, 300))

    def test_a_refusal_of_an_offset_past_the_end_is_the_end(self):
        self.assertEqual(self.read(Archive(250, cap=100, deepest=249)), (numbered(0, 250), None))

    def test_a_bad_query_costs_few_requests(self):
        archive = Archive(5, most=0)
        found, trouble = self.read(archive)
        self.assertEqual((found, trouble.status, archive.asked), ([], 400, 4))

    def test_tiny_results_are_read_a_little_in_each_turn(self):
        sizes, feed = {}, ResultReader.feed

        def counting(reader, data, last):
            sizes[self.turns.count] = sizes.get(self.turns.count, 0) + len(data)
            return feed(reader, data, last)

        self.patch(ResultReader, "feed", counting)
        self.assertEqual(len(self.read(Archive(5000))[0]), 5000)
        self.assertEqual(max(sizes.values()), TURN_BYTES)


class PublishedPages(CursorCase):
    def page(self, archive, query, **limits):
        limits = Limits(**limits)
        sources = {"a": Published(self.runtime, archive, limits)}
        search = parse_search(STUDIES, query)
        return self.turns.run(merged_page(self.runtime, sources, retrieval(query), limits, search))

    def test_a_late_page_reads_each_match_once(self):
        for archive in (Archive(6100), Archive(6100, most=200)):
            offset = archive.count // 2 - 50
            page = self.successResultOf(self.page(archive, b"limit=100&offset=%d" % offset))
            self.assertEqual([match.uid for match in page.matches], numbered(2 * offset, archive.count)[::2])
            self.assertEqual((archive.sent, page.warnings), (archive.count, []))

    def test_pages_of_which_only_a_part_is_taken_lose_nothing(self):
        archive = Archive(2100, cap=100, note="x" * 5000)
        page = self.successResultOf(self.page(archive, b"offset=1000"))
        self.assertEqual(([m.uid for m in page.matches], archive.sent), (numbered(2000, 2100)[::2], 2100))

    def test_past_the_depth_is_a_400(self):
        for depth in (10, 3000):
            archive = Archive(4000)
            refusal = self.failureResultOf(self.page(archive, b"offset=1900", search_depth=depth)).value
            self.assertEqual((refusal.status, archive.sent), (400, depth + 1))
            self.assertIn(f"more than {depth} matches", refusal.cause)
