"""The folder source: its index at scale, and retrieval beside Orthanc. Prints Markdown tables.

python -m tests.benchmarks.folder [--sizes 100 1000] [--ingest 50] [--slices 20] [--rounds 2]
"""

import argparse
import contextlib
import http.client
import json
import re
import statistics
import time
from io import BytesIO
from pathlib import Path
from urllib.parse import urlsplit

import pydicom

from tests.benchmarks import bodies
from tests.support.dicom import split
from tests.support.peers import Orthanc
from tests.support.processes import Site
from xcwado.backends.folder.index.folder_index import FolderIndex
from xcwado.backends.folder.index.lookup import LookupScope
from xcwado.backends.folder.index.scan import SETTLED_SECONDS
from xcwado.config.load import load
from xcwado.config.settings import Limits

COMMUNITY, LOCATION = "2.999.1", "2.999.1.1"
AS_STORED = 'multipart/related; type="application/dicom"; transfer-syntax=*'
PER_SERIES, PER_STUDY = 100, 500


def _uids(number):
    return (
        f"2.999.1.{10**7 + number // PER_STUDY}",
        f"2.999.2.{10**7 + number // PER_SERIES}",
        f"2.999.3.{10**7 + number}",
    )


def write_small(folder, count):
    """The whole header of pydicom's CT slice, with 8 by 8 pixels; a folder for each study and series."""
    data = pydicom.dcmread(Path(pydicom.__file__).parent / "data/test_files/CT_small.dcm")
    data.Rows, data.Columns, data.PixelData = 8, 8, bytes(128)
    marks = _uids(5 * 10**7)
    data.StudyInstanceUID, data.SeriesInstanceUID, data.SOPInstanceUID = marks
    data.file_meta.MediaStorageSOPInstanceUID = data.SOPInstanceUID
    data.save_as(template := BytesIO())
    for number in range(count):
        content, uids = template.getvalue(), _uids(number)
        for mark, uid in zip(marks, uids, strict=True):
            content = content.replace(mark.encode(), uid.encode())
        path = folder.joinpath(*uids)
        if number % PER_SERIES == 0:
            path.parent.mkdir(parents=True)
        path.write_bytes(content)


class Client:
    """One kept connection, over mutual TLS."""

    def __init__(self, site, url):
        parts = urlsplit(url)
        self._base = parts.path
        self._connection = http.client.HTTPSConnection(
            parts.hostname, parts.port, context=site.ssl_context(), timeout=120
        )
        site.callback(self._connection.close)

    def ask(self, path, accept=AS_STORED, body=None):
        headers = {"Accept": accept} | ({"Content-Type": "application/dicom"} if body else {})
        self._connection.request("POST" if body else "GET", self._base + path, body, headers)
        reply = self._connection.getresponse()
        return reply, reply.read()


def timed(work, *arguments, **options):
    began = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - began, result


def payloads(reply, body):
    assert reply.status == 200, (reply.status, body[:200])
    boundary = reply.headers.get_param("boundary").encode()
    return sorted(payload for _, payload in split(body.removesuffix(b"\r\n") + b"\r\n", boundary))


def serve(site, folder):
    responding = {"resources": ["instances", "metadata"]}
    return site.gateway(COMMUNITY, responding=responding, sources={LOCATION: {"folder": str(folder)}})


def client_of(site, gateway):
    return Client(site, gateway.url("responding", COMMUNITY, LOCATION))


def index_of(gateway):
    settings = load(gateway.file)
    source = settings.sources[LOCATION]
    return FolderIndex(source.path, settings.index_file(source), settings.limits)


def at_scale(count):
    with Site() as site:
        folder = site.folder / "images"
        write_small(folder, count)
        time.sleep(SETTLED_SECONDS)
        gateway = serve(site, folder)
        first, _ = timed(gateway.wait_for_log, f": {count} instances; 0 files skipped", 600)
        peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{gateway.pid}/status").read_text())[1]
        gateway.stop()

        with contextlib.closing(index_of(gateway)) as index:
            size = index.file.stat().st_size
            rescan, update = timed(index.update)
            thorough, again = timed(index.update, thorough=True)
            assert (update.read, again.read, again.state.counts.instances) == (0, 0, count)
            looks = [
                timed(index.look_up, LookupScope(*_uids(number)))
                for number in range(0, count, count // 1000 or 1)
            ]
            assert all(len(look.instances) == 1 for _, look in looks)

        study, series, _ = _uids(0)

        def restart():
            return client_of(site, gateway.start()).ask(f"/studies/{study}/series/{series}")

        restarted, answer = timed(restart)
        assert payloads(*answer) == sorted(path.read_bytes() for path in (folder / study / series).iterdir())
    return {
        "First indexing, from when the gateway listens": duration(first),
        "Rescan, nothing changed": duration(rescan),
        "Rescan of every file, nothing changed": duration(thorough),
        "Look-up of one instance": duration(statistics.median(seconds for seconds, _ in looks)),
        "Process start to first series": duration(restarted),
        "Index size": f"{size / 1e6:,.1f} MB",
        "Gateway's peak memory": f"{int(peak) * 1024 / 1e6:,.0f} MB",
    }


def ingest(site, orthanc, count):
    """Orthanc also stores a copy of each file, which a folder source has no need to."""
    folder = site.folder / "small"
    write_small(folder, count)
    client = Client(site, orthanc.url.removesuffix("/dicom-web"))

    def store():
        for path in folder.glob("*/*/*"):
            reply, body = client.ask("/instances", "*/*", path.read_bytes())
            assert reply.status == 200 and json.loads(body)["Status"] == "Success"

    index = FolderIndex(folder, site.folder / "small.sqlite3", Limits())
    with contextlib.closing(index):
        ours, update = timed(index.update)
    theirs, _ = timed(store)
    assert (
        update.state.counts.instances
        == orthanc.request("GET", "/statistics").json()["CountInstances"]
        == count
    )
    return ours, theirs


def beside_orthanc(small, count, rounds):
    with Site() as site:
        orthanc = site.run(Orthanc(site))
        figures = {f"Indexing or ingest, {small:,} small instances": ingest(site, orthanc, small)}
        (folder := site.folder / "slices").mkdir()
        files = sorted(bodies.slice_part(number).split(b"\r\n\r\n", 1)[1][:-2] for number in range(count))
        for number, content in enumerate(files):
            (folder / str(number)).write_bytes(content)
            assert orthanc.store(content)
        headers = [pydicom.dcmread(BytesIO(content), stop_before_pixels=True) for content in files]
        path = f"/studies/{headers[0].StudyInstanceUID}/series/{headers[0].SeriesInstanceUID}"
        gateway = serve(site, folder)
        gateway.wait_for_log(f": {count} instances")
        urls = gateway.url("responding", COMMUNITY, LOCATION), orthanc.url

        def measure(url, below, accept, check):
            seconds, answer = timed(Client(site, url).ask, path + below, accept)
            check(*answer)
            return seconds

        def same_files(reply, body):
            assert payloads(reply, body) == files, "the bytes differ"

        def same_instances(reply, body):
            assert reply.status == 200, (reply.status, body[:200])
            uids = sorted(item["00080018"]["Value"][0] for item in json.loads(body))
            assert uids == sorted(header.SOPInstanceUID for header in headers), "the instances differ"

        for name, question in {
            f"Series of {count} CT slices, {sum(map(len, files)) / 1e6:,.0f} MB": ("", AS_STORED, same_files),
            "Its metadata as JSON": ("/metadata", "application/dicom+json", same_instances),
        }.items():
            first, *later = ([measure(url, *question) for url in urls] for _ in range(1 + rounds))
            figures[f"{name}: first request"] = first
            figures[f"{name}: median of {rounds} more"] = list(
                map(statistics.median, zip(*later, strict=True))
            )
    return [[name, duration(a), duration(b), f"{b / a:.1f}"] for name, (a, b) in figures.items()]


def duration(seconds):
    return f"{seconds:,.2f} s" if seconds >= 1 else f"{seconds * 1e3:,.{0 if seconds >= 0.01 else 2}f} ms"


def table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10_000, 100_000], help="instances to index")
    parser.add_argument("--ingest", type=int, default=2000, help="small instances given to Orthanc too")
    parser.add_argument("--slices", type=int, default=500, help="in the series that is retrieved")
    parser.add_argument("--rounds", type=int, default=5, help="requests after the first")
    options = parser.parse_args()
    columns = [at_scale(count) for count in options.sizes]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    print(
        table(["Measure", *(f"{count:,} instances" for count in options.sizes)], rows),
        "",
        sep="\n",
        flush=True,
    )
    rows = beside_orthanc(options.ingest, options.slices, options.rounds)
    print(table(["Measure", "xcwado", "Orthanc", "Times as fast"], rows))


if __name__ == "__main__":
    main()
