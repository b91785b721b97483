"""Debian's Metro (JAX-WS), as a RAD-69 consumer and source. wsimport writes all but the drivers here."""

import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, load_pem_private_key, pkcs12

from tests.support.peers import Server, program
from tests.support.processes import Process
from tests.support.shared import SHARED, missing

_RUNTIME = Path("/usr/share/java/jaxws-rt.jar")  # its manifest names the other jars
_SCHEMAS = SHARED / "schemas/xds"
_PASSWORD = "only-for-tests"
_SECONDS = 120
_QUICK_START = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData"]


def _run(*command, **options):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=_SECONDS, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr


def _identity(site, name):
    """Java's options for a certificate of the site, and for trusting only the site's CA."""
    tls, keys, trust = site.tls(name), site.folder / f"{name}.p12", site.folder / "trust.p12"
    key = load_pem_private_key(Path(tls["key"]).read_bytes(), None)
    certificate = x509.load_pem_x509_certificate(Path(tls["certificate"]).read_bytes())
    locked = BestAvailableEncryption(_PASSWORD.encode())
    keys.write_bytes(pkcs12.serialize_key_and_certificates(b"node", key, certificate, None, locked))
    if not trust.exists():
        store = "-keystore", trust, "-storepass", _PASSWORD
        _run(
            program("keytool", "default-jdk-headless"),
            "-importcert",
            "-noprompt",
            "-file",
            tls["trust"],
            *store,
        )
    stores = {
        "keyStore": keys,
        "trustStore": trust,
        "keyStorePassword": _PASSWORD,
        "trustStorePassword": _PASSWORD,
    }
    return ["-Djava.net.preferIPv4Stack=true", *(f"-Djavax.net.ssl.{k}={v}" for k, v in stores.items())]


def _build(site, driver, wsdl, name):
    """Compiles a driver with what wsimport makes of `wsdl`. Returns the command that runs it as `name`."""
    wsimport = program("wsimport", "jaxws")
    javac, java = (program(tool, "default-jdk-headless") for tool in ("javac", "java"))
    folder, options = Path(tempfile.mkdtemp(dir=site.folder)), [*_QUICK_START, *_identity(site, name)]
    environment = os.environ | {"WSIMPORT_OPTS": " ".join(options)}
    _run(
        wsimport, "-extension", "-Xnocompile", "-s", folder, wsdl, env=environment
    )  # SOAP 1.2 is an extension
    sources = [Path(__file__).with_name(f"{driver}.java"), *folder.rglob("*.java")]
    paths = "-cp", _RUNTIME, "-sourcepath", Path(__file__).parent, "-d", folder
    _run(javac, *(f"-J{option}" for option in _QUICK_START), *paths, *sources)
    return [java, *options, "-cp", f"{folder}:{_RUNTIME}:{_SCHEMAS}", driver]


class Answer(NamedTuple):
    status: str
    errors: list[tuple[str, str]]  # location and code
    labels: dict[str, tuple[str, str, str]]  # community, repository and media type, by instance
    files: dict[str, bytes]


class Consumer:
    """Knows a gateway only by the WSDL that it publishes."""

    def __init__(self, site, wsdl_url, name="metro.test"):
        self._site, self._wsdl_url = site, wsdl_url
        self._command = _build(site, "Consumer", wsdl_url, name)

    def retrieve(self, documents, syntaxes, reply_url="", meanwhile=lambda: None):
        """Each document is a community, repository, study, series and instance.

        `meanwhile` is called once Metro has its 202.
        """
        folder = Path(tempfile.mkdtemp(dir=self._site.folder))
        arguments = self._wsdl_url, reply_url, folder, ",".join(syntaxes), *map("/".join, documents)
        process = self._site.run(Process([*self._command, *arguments], folder.with_suffix(".log")))
        if reply_url:
            process.wait_until(
                lambda: re.search("(?m)^(accepted|Exception in thread)", process.log), _SECONDS
            )
            meanwhile()
        process.wait_until(lambda: re.search("(?m)^(done|Exception in thread)", process.log), _SECONDS)
        assert "\ndone" in process.log, process.log
        printed = re.findall(r"(?m)^(?:status|error|document) .*", process.log)
        (_, status), *lines = map(str.split, printed)
        return Answer(
            status,
            sorted(tuple(words) for kind, *words in lines if kind == "error"),
            {uid: tuple(words) for kind, uid, *words in lines if kind == "document"},
            {path.name: path.read_bytes() for path in folder.iterdir()},
        )


class Source(Server):
    """Serves `images`/STUDY/SERIES/INSTANCE.dcm at `url`. It is built from another project's WSDL."""

    def __init__(self, site, images):
        wsdl = _SCHEMAS / "wsdl/XDS-I.b_ImagingDocumentSource.wsdl"
        if not wsdl.exists():
            missing(f"the WSDL of a RAD-69 source, ../shared/{wsdl.relative_to(SHARED)}, is absent")
        super().__init__(site, "metro")
        self.url = f"https://127.0.0.1:{self.port}/source"
        self.command = [*_build(site, "Source", wsdl, "source.test"), self.url, str(images)]

    def ready(self):
        return "The source has started" in self.log

    def asked(self):
        """The transfer syntaxes of each request so far."""
        return [line.split()[2].split(",") for line in self.log.splitlines() if line.startswith("asked in ")]
