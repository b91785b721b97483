import pickle
from base64 import b64encode

from tests.config.support import BASE, ConfigTestCase
from xcwado.config.errors import ConfigError
from xcwado.config.settings import (
    Address,
    AuditSettings,
    BaseUrl,
    Folder,
    Limits,
    Listener,
    Settings,
    Upstream,
)


def source(keys):
    return f"sources: {{A: {{url: https://a.example, {keys}}}}}"


def listener(keys):
    return f"responding: {{listen: '127.0.0.1:1', {keys}}}"


class SettingsTests(ConfigTestCase):
    def test_the_least_that_loads(self):
        text = "initiating:\nresponding: {}\ncommunities:\nsources: []\nlimits: ~\ntls:"
        self.assertEqual(
            self.parse(text), Settings(BASE / "gateway.yaml", "2.999.1", AuditSettings(BASE / "spool"))
        )

    def test_listeners(self):
        initiating, responding = self.parse("""
            Responding:
              LISTEN: "[::1]:9443"
              path: " wado-rs/ "
              public-url: HTTPS://Gateway.Example:443/a/
              allow: Partner.Example
              resources: [Instances, instances]
              federate: URN:OID:2.999.10
            initiating: {listen: "localhost:0"}
            communities: {2.999.10: {url: https://a.example}}
        """).listeners
        self.assertEqual(initiating, Listener("initiating", Address("127.0.0.1", 0), initiating.tls))
        expected = Listener(
            role="responding",
            listen=Address("::1", 9443),
            tls=initiating.tls,
            path="/wado-rs",
            public_url=BaseUrl("https", Address("gateway.example", 443), "/a"),
            allow={"partner.example"},
            resources={"instances"},
            federate={"2.999.10"},
        )
        self.assertEqual(responding, expected)

    def test_sources(self):
        settings = self.parse("""
            sources:
              1.10:
                url: http://a.example/web
                protocol: WADO-RS
                aliases: [https://b.example, http://a.example:80/web/]
                allow_plaintext: on
                redirect: true
                forward_headers: [Cookie, X-Id, x-id]
                credentials: {username: no, password_file: pacs.secret}
                accept_quoting: Unquoted
              1.1: {folder: images/}
              no: {url: https://a.example, credentials: {token_file: pacs.secret}}
        """)
        expected = Upstream(
            url=BaseUrl("http", Address("a.example", 80), "/web"),
            tls=settings.sources["no"].tls,
            aliases=(BaseUrl("https", Address("b.example", 443)),),
            redirect=True,
            forward_headers=(b"cookie", b"x-id"),
            authorization=b"Basic " + b64encode(b"no:s3cret"),
            accept_quoting="unquoted",
        )
        self.assertEqual(settings.sources["1.10"], expected)
        self.assertEqual(settings.sources["1.1"], Folder(BASE / "images"))
        self.assertEqual(settings.sources["no"].authorization, b"Bearer s3cret")
        self.assertEqual(pickle.loads(pickle.dumps(settings)), settings)

    def test_audit(self):
        audit = self.parse("""
            audit:
              spool: /var/spool/xcwado
              source_id: 007
              repositories: [tls://a.example, {url: "tls://a.example:1", tls: {server_name: B.example}}]
        """).audit
        self.assertEqual((str(audit.spool), audit.source_id), ("/var/spool/xcwado", "007"))
        self.assertEqual(
            [(it.url.address.port, it.tls.server_name) for it in audit.repositories],
            [(6514, None), (1, "b.example")],
        )

    def test_limits(self):
        text = "limits: {redirects: 0, upstream_queue: 0, spool_bytes: 256KiB, idle_seconds: 500ms, hops: }"
        expected = Limits(redirects=0, upstream_queue=0, spool_bytes=262144, idle_seconds=0.5)
        self.assertEqual(self.parse(text).limits, expected)

    def test_a_shorter_memory_of_xds_studies_shortens_their_links_too(self):
        for keys, seconds in (
            ("hops: 3", 30 * 86400),
            ("xds_study_seconds: 10m", 600),
            ("xds_study_seconds: 10m, xds_link_seconds: 48h", 172800),
        ):
            self.assertEqual(self.parse(f"limits: {{{keys}}}").limits.xds_link_seconds, seconds)


class ProblemTests(ConfigTestCase):
    def check(self, *cases):
        for text, key, words in cases:
            self.assertProblem(text, f"1: {key}", words)

    def test_all_are_reported_in_the_order_of_the_file(self):
        text = "limits: {hops: 0}\ninitiating:\n  lisen: 127.0.0.1:1\ncommunity: ACME"
        error = self.assertRaises(ConfigError, self.parse, text)
        self.assertEqual(
            [problem.key for problem in error.problems], ["limits.hops", "initiating.lisen", "community"]
        )
        self.assertEqual(
            str(error.problems[1]), 'gateway.yaml:3: initiating.lisen: unknown key; did you mean "listen"?'
        )
        self.assertEqual(str(error), "gateway.yaml:1: limits.hops: must be from 1 to 100 (and 2 more)")
        self.assertEqual(pickle.loads(pickle.dumps(error)).problems, error.problems)

    def test_required_keys(self):
        self.assertProblem("", "None: community", "required", without=["community"])
        self.assertProblem("", "None: audit", '"spool"', without=["audit"])
        self.check(
            ("community:", "community", "needs a value"),
            ("audit:", "audit.spool", "required"),
            ("initiating: {path: /}", "initiating.listen", "required"),
            ("communities: {2.999.2: }", "communities.2.999.2.url", "required"),
            ("sources: {A: }", "sources.A", '"url" or "folder"'),
            (source("credentials: {username: a}"), "sources.A.credentials.password_file", "required"),
        )

    def test_the_same_key_missing_twice_is_two_problems(self):
        problems = self.problems("communities: {2.999.2: , 2.999.3: }")
        self.assertEqual([it.key for it in problems], ["communities.2.999.2.url", "communities.2.999.3.url"])

    def test_a_misspelt_key_has_no_echo(self):
        self.assertProblem("adit: {spool: a}", "1: adit", '"audit"?', without=["audit"])
        self.assertProblem("comunity: 1.2", "1: comunity", '"community"?', without=["community"])
        self.check(
            ("sources: {A: {foldr: images}}", "sources.A.foldr", '"folder"?'),
            ("sources: {A: {uri: https://a.example}}", "sources.A.uri", '"url"?'),
            (
                "sources: {A: {url: http://a, allowPlaintext: yes}}",
                "sources.A.allowplaintext",
                "allow_plaintext",
            ),
            (
                "comunities: {2.9: {url: https://a}}\n" + listener("federate: 2.9"),
                "comunities",
                "communities",
            ),
        )

    def test_a_key_of_another_section(self):
        self.assertProblem("audit:\nspool: a", "2: spool", 'belongs under "audit"')
        self.assertProblem("limits:\n  audit: {spool: a}", "2: limits.audit", "top level", without=["audit"])
        self.check(
            ("initiating: {listen: '127.0.0.1:1', federate: 1.2}", "initiating.federate", '"responding"'),
            (source("trusts: a.pem"), "sources.A.trusts", '"trust" belongs under "tls"'),
            ("communities: {1.2: {url: https://a, redirect: no}}", "communities.1.2.redirect", "a source"),
        )

    def test_a_slip_of_indentation_is_one_problem(self):
        federate = "\n" + listener("federate: 2.9")
        for text, place, words in [
            ("communities:\n  2.9:\n  url: https://a", "3: communities.url", "under a community"),
            ("sources:\n  A:\n  folder: images", "3: sources.folder", "under a source"),
            ("sources:\n  A: {url: https://a}\n  tls: {pin: a}", "3: sources.tls", "belongs"),
            ("communities:\nurn:oid:2.9: {url: https://a}" + federate, "2: urn:oid:2.9", "an id belongs"),
            ("limits:\n  communities:\n  2.9: {url: https://a}" + federate, "2: limits.communities", "top"),
            ("sources:\n  limits:\n  hops: 1\n  redirects: 1", "2: sources.limits", "top level"),
        ]:
            self.assertProblem(text, place, words)

    def test_a_source_may_have_the_name_of_a_key(self):
        self.assertEqual(
            self.parse("sources: {audit: {folder: images}}").sources, {"audit": Folder(BASE / "images")}
        )

    def test_a_key_like_no_other(self):
        self.assertEqual(self.assertProblem("zebra: 1", "1: zebra", "unknown").message, "unknown key")

    def test_duplicates(self):
        self.assertProblem("limits:\n  hops: 1\n  HOPS: 1", "3: limits.hops", "also on line 2")
        text = "communities:\n  urn:oid:1.2: {url: https://a}\n  1.2: {url: https://b}"
        self.assertProblem(text, "3: communities.1.2", "also on line 2")
        text = "audit:\n  spool: a\n  repositories:\n  - tls://a\n  - url: tls://A:6514"
        self.assertProblem(text, "5: audit.repositories", "twice")

    def test_a_section_written_twice_is_one_problem(self):
        self.assertProblem("audit: {source_id: a}\naudit: {spool: a}", "2: audit", "duplicate")

    def test_wrong_shapes(self):
        self.check(
            ("community: [1.2]", "community", "found a list"),
            ("audit: spool", "audit", "found one value"),
            ("sources: [{url: https://a}]", "sources", "found a list"),
            ("sources: {A: https://a}", "sources.A", "found one value"),
            ("communities: {ACME: https://a}", "communities.ACME", "not an OID"),
            ('audit: {spool: "a\\0"}', "audit.spool", "control"),
            ("audit: {spool: ~/a}", "audit.spool", "not expanded"),
        )

    def test_an_empty_restriction_never_means_everything(self):
        for key in ("allow", "resources"):
            for empty in ("", "[]", "{}", "''", "null"):
                self.assertProblem(listener(f"{key}: {empty}"), f"1: responding.{key}", "is empty")
            self.assertProblem(listener(f"{key}: ['']"), f"1: responding.{key}", "needs a value")

    def test_cross_checks(self):
        self.check(
            ("communities: {2.999.1: {url: https://a}}", "communities.2.999.1", "own community"),
            (listener("federate: 2.9"), "responding.federate", 'not under "communities"'),
            (listener("federate: 2.999.1"), "responding.federate", "own community"),
            (listener("") + "\ninitiating: {listen: '0.0.0.0:1'}", "responding.listen", "already listens"),
            ("sources: {A: {url: http://a, aliases: http://b}}", "sources.A.url", "allow_plaintext"),
            (source("aliases: http://b"), "sources.A.aliases", "allow_plaintext"),
            (source("folder: images"), "sources.A.folder", "takes only"),
            (source("ae_titles: SEVENTEEN_LETTERS"), "sources.A.ae_titles", "not an AE title"),
            (
                "sources: {A: {url: https://a, ae_titles: B}, B: {url: https://b}}",
                "sources.A",
                "also names the source B",
            ),
            (source("protocol: xc-wado"), "sources.A.protocol", 'expected "wado-rs"'),
            ("sources: {A: {folder: absent}}", "sources.A.folder", "no such folder"),
            (
                source("forward_headers: Authorization, credentials: {token_file: pacs.secret}"),
                "sources.A.forward_headers",
                "credentials",
            ),
            (source("credentials: {username: a, token_file: b}"), "sources.A.credentials", "alone"),
        )

    def test_a_bad_community_does_not_hide_a_bad_federate(self):
        problems = self.problems("communities: {2.8: {url: a}}\n" + listener("federate: [2.8, 2.9]"))
        self.assertEqual([it.key for it in problems], ["communities.2.8.url", "responding.federate"])

    def test_limits_out_of_range(self):
        self.check(
            ("limits: {record_bytes: 3999}", "limits.record_bytes", "from 4000 bytes to 1 MiB"),
            ("limits: {spool_bytes: 255KiB}", "limits.spool_bytes", "from 256 KiB"),
            ("limits: {connections: 0}", "limits.connections", "from 1 to"),
            ("limits: {idle_seconds: 0}", "limits.idle_seconds", "from 0.001 s"),
            ("limits: {idle_seconds: 25h}", "limits.idle_seconds", "to 86400 s"),
        )

    def test_secrets_are_never_shown(self):
        for keys in [
            "credentials: 'gateway:hunter2'",
            "credentials: {username: gateway, password: hunter2}",
            "credentials: {username: gateway, password:hunter2}",
            "credentials: {username: gateway, password_file: hunter2}",
            "credentials: {username: 'gateway:hunter2', password_file: pacs.secret}",
            "credentials: {token_file: token}",
            "aliases: 'https://gateway:hunter2@a.example'",
            "aliases: 'https://gateway:hunter2/@a.example'",
            "aliases: 'https://a.example/?key=hunter2'",
            "forward_headers: 'X-Key: hunter2'",
            "credentials: {password: 'hunter2' 'x'}",
        ]:
            [problem] = self.problems(source(keys), {"token": b"Bearer hunter2"})
            self.assertNotIn("hunter2", repr(problem), keys)


class SourceRoleTests(ConfigTestCase):
    def test_the_plain_listener_serves_every_resource(self):
        settings = self.parse("dicomweb: {listen: 127.0.0.1:1}\nsources: {A: {folder: images, index: a.db}}")
        [listener] = settings.listeners
        self.assertEqual((listener.role, len(listener.resources)), ("dicomweb", 7))
        self.assertEqual(settings.index_file(settings.sources["A"]), BASE / "a.db")

    def test_published(self):
        sources = self.parse(
            "sources: {A: {folder: images, published: images}, B: {url: 'https://a', published: images}}"
        ).sources
        self.assertEqual({source.published for source in sources.values()}, {BASE / "images"})

    def test_problems(self):
        for text, key, words in (
            ("dicomweb: {listen: 127.0.0.1:1}", "dicomweb", "nothing to serve"),
            ("sources: {A: {folder: images, published: }}", "sources.A.published", "needs a value"),
            ("sources: {A: {folder: images, index: images/x/../i}}", "sources.A.index", "outside"),
            ("sources: {A: {url: 'https://a', index: i}}", "sources.A.index", "only a source with"),
            (
                "sources: {A: {url: 'https://a', redirect: yes, published: images}}",
                "sources.A.published",
                "redirect",
            ),
            ("workers: 0", "workers", "from 1 to 256"),
            ("log: {format: xml}", "log.format", "json"),
            (
                "responding: {listen: 127.0.0.1:1, proxy_protocol: 0.0.0.0/0}",
                "responding.proxy_protocol",
                "anyone",
            ),
            (
                "responding: {listen: 127.0.0.1:1, proxy_protocol: lb}",
                "responding.proxy_protocol",
                "not an IP",
            ),
        ):
            self.assertProblem(text, f"1: {key}", words)
