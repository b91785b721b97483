"""The gateway scenarios of NIST's XDS toolkit, iig_2018 and rig_2018, with images of our own."""

from tests.support.dicom import instance
from tests.support.soap import EXPLICIT, RAD_69, RAD_75, SoapCase, Wish, holding

ROOT = "1.3.6.1.4.1.21367.13"
BASELINE, LOSSLESS = "1.2.840.10008.1.2.4.50", "1.2.840.10008.1.2.4.70"


def image(wish, syntax=EXPLICIT):
    data = instance(f"P{wish.study}", wish.uid, StudyInstanceUID=wish.study, SeriesInstanceUID=wish.series)
    if syntax == EXPLICIT:
        return data
    # A gateway never looks at the pixels, so only the label needs to change.
    label = b"UI\x14\0%b\0" % EXPLICIT.encode()
    return data.replace(label, b"UI\x16\0%b" % syntax.encode())


class Scenarios:
    """`places` are the home and repository ids of three peers and of one that is unknown."""

    def __init_subclass__(cls, number):
        """Each scenario becomes a test with NIST's own number, such as test_5401a_one_image."""
        for name, scenario in vars(Scenarios).items():
            if name.startswith("scenario_"):
                setattr(cls, name.replace("scenario_", f"test_{number}"), scenario)

    def wish(self, place, study, number=1):
        return Wish(f"2.999.{study}.1.{number}", *self.places[place], f"2.999.{study}", f"2.999.{study}.1")

    async def run_scenario(self, status, held, absent=(), syntaxes=(EXPLICIT,), stored_as=EXPLICIT):
        files = {wish: image(wish, stored_as) for wish in held}
        peers = [self.peer(holding(*(f for w, f in files.items() if w[1:3] == p))) for p in self.places[:3]]
        self.start(**self.sections(peers))
        wishes = [*held, *absent]
        answer = await self.retrieve(wishes, syntaxes, self.role)
        expected = {wish[:3]: data for wish, data in files.items() if stored_as in syntaxes}
        self.assertEqual((answer.status, answer.documents), (status, expected))
        self.assertEqual(len(answer.errors), len(wishes) - len(expected))
        for place, peer in zip(self.places, peers, strict=False):
            theirs = [wish for wish in wishes if wish[1:3] == place]
            onward = [
                (request.action, request.wishes, request.syntaxes, request.to) for request in peer.requests
            ]
            self.assertEqual(onward, [(self.onward, theirs, list(syntaxes), peer.url)] if theirs else [])
        if self.role == "responding":
            self.assertLessEqual({error["location"] for error in answer.errors}, {self.places[0][0]})
        else:
            lacking = [wish.uid for wish in wishes if wish[:3] not in expected]
            self.assertEqual([error["location"] for error in answer.errors], lacking)
        for record in await self.node.transfers(len({wish[1:4] for wish in wishes})):
            self.assertEqual(record.validate().type, self.transaction)
        return answer

    async def scenario_1a_one_image(self):
        await self.run_scenario("Success", [self.wish(0, 1)])

    async def scenario_1b_two_studies_at_one_peer(self):
        await self.run_scenario("Success", [self.wish(0, 1), self.wish(0, 2)])

    async def scenario_1c_a_study_at_the_second_peer(self):
        await self.run_scenario("Success", [self.wish(1, 3, n) for n in range(self.study_size)])

    async def scenario_2a_lossless_jpeg(self):
        await self.run_scenario("Success", [self.wish(0, 1)], (), [LOSSLESS], LOSSLESS)

    async def scenario_2b_two_syntaxes_of_which_the_second_exists(self):
        await self.run_scenario("Success", [self.wish(0, 1)], (), [BASELINE, LOSSLESS], LOSSLESS)

    async def scenario_3a_two_peers(self):
        second = [self.wish(1, 3, n) for n in range(self.merged_size - 1)]
        await self.run_scenario("Success", [self.wish(0, 1), *second])

    async def scenario_4a_a_syntax_that_is_unavailable(self):
        answer = await self.run_scenario("Failure", [self.wish(0, 1)], (), [BASELINE])
        self.assertEqual(answer.codes, ["XDSRepositoryError"])

    async def scenario_4b_an_unknown_instance(self):
        answer = await self.run_scenario("Failure", [], [self.wish(0, 9)])
        self.assertEqual(answer.codes, ["XDSDocumentUniqueIdError"])

    async def scenario_4c_an_unknown_peer(self):
        self.assertEqual((await self.run_scenario("Failure", [], [self.wish(3, 1)])).codes, [self.unknown])

    async def scenario_5a_one_good_and_one_unknown_at_one_peer(self):
        await self.run_scenario("PartialSuccess", [self.wish(0, 1)], [self.wish(0, 1, 999)])

    async def scenario_5b_good_at_one_peer_and_unknown_at_another(self):
        await self.run_scenario("PartialSuccess", [self.wish(0, 1)], [self.wish(1, 3, 999)])


class Initiating(Scenarios, SoapCase, number=540):
    role, transaction, onward, unknown = "initiating", "RAD-69", RAD_75, "XDSUnknownCommunity"
    study_size, merged_size = 6, 7
    places = tuple((f"urn:oid:{ROOT}.70.{n}", f"{ROOT}.71.{n}") for n in ("101", "102", "103", "102.999"))

    def sections(self, peers):
        known = {
            place[0]: {"url": p.url, "protocol": "xca-i"}
            for place, p in zip(self.places, peers, strict=False)
        }
        return {"community": f"{ROOT}.70.1", "communities": known}


class Responding(Scenarios, SoapCase, number=542):
    role, transaction, onward, unknown = "responding", "RAD-75", RAD_69, "XDSUnknownRepositoryId"
    study_size, merged_size = 5, 2
    places = tuple((f"urn:oid:{ROOT}.70.201", f"{ROOT}.71.201.{n}") for n in ("1", "2", "3", "2.999"))

    def sections(self, peers):
        known = {
            place[1]: {"url": p.url, "protocol": "rad-69"}
            for place, p in zip(self.places, peers, strict=False)
        }
        return {"community": f"{ROOT}.70.201", "sources": known}
