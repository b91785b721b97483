"""The consumer before a scripted gateway, with a clock that the test moves."""

import json
from dataclasses import replace

from twisted.internet.defer import Deferred

from tests.support.case import CA, COMMUNITY, LOCATION, VIEWER, GatewayCase
from tests.support.dicom import CT, instance, multipart
from tests.support.wire import response
from xcwado.config.settings import Limits
from xcwado.consumer.arguments import ArgumentChecker
from xcwado.consumer.run import RetrieveRun

STUDY, SERIES = "1.2.3", "1.2.3.1"
PLACE = f"/dicom-web/homeCommunityId/{COMMUNITY}/RetrieveLocationUID/{LOCATION}"


def image(number, series=SERIES, patient="P1", **attributes):
    return instance(patient, f"{series}.{number}", SeriesInstanceUID=series, **attributes)


def images(*numbers, **options):
    return response(multipart(*(image(number, **options) for number in numbers)))


def refusal(status, words=b"no"):
    return response(words, status, "text/plain")


def by_instance(whole, **odd):
    """Answers a series with `whole`, and an instance with itself, or number 2 with `n2`."""

    def answer(request):
        _, single, uid = request.target.partition("?")[0].partition("/instances/")
        series, _, number = uid.rpartition(".")
        return odd.get(f"n{number}") or images(number, series=series) if single else whole

    return answer


def uids(*numbers, series=SERIES):
    return tuple(f"{series}.{number}" for number in numbers)


def manifest(
    *numbers, series=(SERIES,), study=STUDY, location=LOCATION, url=None, patient="P1", community=None
):
    """DICOM JSON, which lists the instances with these numbers in each series."""

    def attributes(**values):
        return {
            tag[1:]: {"vr": "SQ", "Value": value}
            if isinstance(value, list)
            else {"vr": "UI", "Value": [value]}
            for tag, value in values.items()
            if value is not None
        }

    def listed(uid):
        instances = [attributes(x00081150=CT, x00081155=each) for each in uids(*numbers, series=uid)]
        return attributes(x0020000E=uid, x0040E011=location, x00081190=url, x00081199=instances)

    document = attributes(
        x00080016="1.2.840.10008.5.1.4.1.1.88.59",
        x00080018="2.25.1",
        x00100020=patient,
        x0020000D=study,
        x0040E031=community,
        x0040A375=[attributes(x0020000D=study, x00081115=[listed(uid) for uid in series])],
    )
    return json.dumps(document).encode()


class ConsumerCase(GatewayCase):
    def setUp(self):
        super().setUp()
        self.out = self.folder / "out"
        own = self.identity(VIEWER)
        self.files = {"cert": own["certificate"], "key": own["key"], "ca": self.pem(CA)}

    def start(self, origin, *manifests, allow=(), parallel=4, limits=None, **given):
        check = ArgumentChecker(lambda name: f"--{name}", replace(Limits(), **limits or {}))
        hooks = {name: given.pop(name) for name in ("protocol", "recorder", "progress") if name in given}
        given = {"community": COMMUNITY, "location": LOCATION} | given
        wanted = check.wanted(manifests, **dict.fromkeys(("study", "series", "instance")) | given)
        servers = check.allowed_servers(check.url("gateway", origin.url), check.identity(**self.files), allow)
        return Deferred.fromCoroutine(
            RetrieveRun(self.runtime, servers, wanted, self.out, **hooks).run(parallel)
        )

    def path(self, number, series=SERIES):
        return self.out / STUDY / series / f"{series}.{number}.dcm"

    def on_disk(self):
        return sorted(path for path in self.out.rglob("*") if path.is_file())

    def asked(self, origin):
        return sorted(request.target.removeprefix(PLACE) for request in origin.requests)

    def assertFailed(self, result, words, kept=()):
        self.assertFalse(result.complete)
        self.assertEqual(len(result.failures), 1, result.failures)
        self.assertIn(words, result.failures[0])
        self.assertEqual(self.on_disk(), [self.path(number) for number in kept])
