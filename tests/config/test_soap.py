"""The keys of XCA-I."""

from datetime import UTC, datetime

from tests.config.support import BASE, ConfigTestCase
from xcwado.config.review import review
from xcwado.config.settings import GIB

FRONT = "responding: {listen: 127.0.0.1:1, path: /wado, soap_path: /xcai}"
WAITING = "communities: {2.999.2: {url: https://a.test, protocol: xca-i, reply_url: https://b.test%s}}"


class SoapTests(ConfigTestCase):
    def test_what_is_read(self):
        settings = self.parse("""
            initiating: {listen: 127.0.0.1:1, soap_path: xcai/, reply_to: "https://A.test:443/r/"}
            communities:
              2.999.2: {url: https://a.test, protocol: XCA-I, reply_url: https://b.test/xcai/replies}
              2.999.3: {url: https://a.test, protocol: xc-wado}
            sources:
              a: {url: https://a.test, protocol: Rad_69, manifests: images, redirect: false}
              b: {url: https://a.test, protocol: rad-69, published: images}
            staging: stage
            limits: {staging_bytes: 1024GiB}
        """)
        (listener,), (old, new), (a, b) = (
            settings.listeners,
            settings.communities.values(),
            settings.sources.values(),
        )
        self.assertEqual((listener.soap_path, *map(str, listener.reply_to)), ("/xcai", "https://a.test/r"))
        self.assertEqual(
            (old.soap, new.soap, str(old.reply_url)), (True, False, "https://b.test/xcai/replies")
        )
        self.assertEqual((a.soap, a.manifests, a.published), (True, BASE / "images", None))
        self.assertEqual((b.soap, b.manifests, b.published), (True, None, BASE / "images"))
        self.assertEqual(
            (settings.staging_folder, settings.limits.staging_bytes), (BASE / "stage", 1024 * GIB)
        )
        self.assertEqual(self.parse(FRONT).staging_folder, BASE / "spool/staging")

    def test_a_listeners_mistakes(self):
        for keys, key, words in (
            ("soap_path: /", "soap_path", "cannot be the root"),
            ("path: /a, soap_path: a/", "soap_path", "one of its own"),
            ("path: /a/replies, soap_path: /a", "soap_path", "one of its own"),
            ("reply_to: https://a.test", "reply_to", 'needs "soap_path"'),
            ("soap_path: /a, reply_to: http://a.test", "reply_to", "https://"),
            ("soap_pth: /a, reply_to: https://a.test", "soap_pth", 'did you mean "soap_path"'),
        ):
            self.assertProblem(f"responding: {{listen: 127.0.0.1:1, {keys}}}", f"1: responding.{key}", words)
        text = "dicomweb: {listen: 127.0.0.1:1, soap_path: /a}\nsources: {a: {folder: images}}"
        self.assertProblem(text, "1: dicomweb.soap_path", "unknown key")

    def test_an_upstreams_mistakes(self):
        for keys, key, words in (
            ("protocol: xca-i, manifests: images", "protocol", '"rad-69"'),
            ("protocl: rad-69, manifests: images", "protocl", 'did you mean "protocol"'),
            ("manifests: images", "manifests", 'only for "protocol: rad-69"'),
            ("reply_url: https://b.test", "reply_url", 'only for "protocol: rad-69"'),
            ("protocol: rad-69, manifests: absent", "manifests", "no such folder"),
            ("protocol: rad-69, manifests: images, published: images", "manifests", '"published"'),
            ("documents_per_request: 3", "documents_per_request", 'only for "protocol: rad-69"'),
            ("protocol: rad-69, documents_per_request: 0", "documents_per_request", "at least 1"),
            ("protocol: rad-69, redirect: true", "redirect", "SOAP"),
            ("protocol: rad-69, accept_quoting: quoted", "accept_quoting", "SOAP"),
            ("protocol: rad-69, allow_plaintext: true, reply_url: http://b.test", "reply_url", "https://"),
        ):
            self.assertProblem(
                f"sources: {{a: {{url: https://a.test, {keys}}}}}", f"1: sources.a.{key}", words
            )

    def test_an_asynchronous_answer_needs_a_listener_and_any_number_of_workers(self):
        waiting, place = WAITING % "/xcai/replies", "1: communities.2.999.2.reply_url"
        self.assertProblem(waiting, place, 'no listener has "soap_path"')
        self.assertEqual(self.parse(f"{waiting}\n{FRONT}\nworkers: 2").workers, 2)
        self.assertProblem(f"{waiting}\n{FRONT.replace(':1,', ',')}", "2: responding.listen", "ADDRESS:PORT")

    def test_a_reply_url_that_leads_elsewhere_gets_a_warning(self):
        for path, warned in (("/xcai/replies", False), ("/lb/xcai/replies/", False), ("/xcai", True)):
            findings = review(self.parse(f"{WAITING % path}\n{FRONT}"), datetime.now(UTC))
            self.assertEqual("communities.2.999.2.reply_url" in [it.key for it in findings], warned, path)
