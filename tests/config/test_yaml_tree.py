from tests.config.support import ConfigTestCase


class SyntaxTests(ConfigTestCase):
    def test_errors_name_their_line_and_cause(self):
        for text, line, words in [
            ("initiating:\n\tlisten: 127.0.0.1:1", 2, "tab"),
            ("initiating:\n  listen: [::1]:8443", 2, '"[::1]:8443"'),
            ("initiating:\n  path: /\n  listen: [2001:db8::1]:8443", 3, '"[::1]:8443"'),
            ("initiating: {listen: [::]:8443}", 1, '"[::1]:8443"'),
            ("initiating:\n  listen:127.0.0.1:1\n  path: /", 2, "space after"),
            ("initiating:\n  path: /\n  listen:127.0.0.1:1", 3, "space after"),
            ("initiating:\n  path: /\n  listen = 1", 3, "with a colon"),
            ("initiating:\n  path: /\n    listen: x", 3, "indentation"),
            ("initiating:\n    path: /\n  listen: x", 3, "indentation"),
            ("initiating:\n  allow: [*.example.com]", 2, "in quotes"),
            ("initiating:\n  allow: [a, b\n  path: /", 2, "bracket"),
            ('initiating:\n  path: "/wado\n  listen: x', 2, "quote"),
            ('tls:\n  key: "C:\\keys\\a.key"', 2, "backslash"),
            ("a: b\n<<<<<<< HEAD\nc: d", 2, "merge conflict"),
            ("a: b\nc: \x1b[0m", 2, "U+001B"),
            ("# note\u2028limits: {hops: 1}", 1, "LINE SEPARATOR"),
            ("community: {{ oid }}", 1, "placeholder"),
            ("community: !!python/name:os.getcwd ''", 1, "tags"),
            ("a: b\n---\nc: d", 2, "second YAML document"),
            ("```yaml\na: b\n```", 1, "code fence"),
            ("a: *nowhere", 1, "no anchor"),
            ("a: &a {b: *a}", 1, "inside the value"),
            ("a: &a\n  <<: *a", 2, "inside the value"),
            ("a: {<<: text}", 1, '"<<" takes'),
            ('a: "\\UFFFFFFFF"', None, "out of range"),
        ]:
            self.assertProblem(text, str(line), words)

    def test_no_settings(self):
        for data in (b"", b"# nothing\n", b"---\n"):
            self.assertProblem(data, "None", "no settings")

    def test_not_a_section(self):
        self.assertProblem(b"- a\n- b\n", "None", "found a list")

    def test_harmless_decoration(self):
        text = (
            "---\naudit:\n\u00a0\u00a0spool:\t!!str spool\u200b\t# note\n\t\n\t# note\ncommunity: 1.2\n---\n"
        )
        self.assertEqual(self.parse(text.encode()).audit.spool.name, "spool")

    def test_typography(self):
        self.assertProblem("community: “2.999.1”", "1: community", "smart")
        self.assertProblem("audit:\n  “spool”: spool", "2: audit.“spool”", "smart")
        self.assertProblem("tls:\n  trust:\n    – ca.pem", "3: tls.trust", "dash")


class BoundTests(ConfigTestCase):
    def test_deep_nesting(self):
        self.assertProblem("a: " + "[" * 100_000, "1", "levels deep")

    def test_depth_through_merges(self):
        text = "a0: &a0 {}\n" + "".join(f"a{n + 1}: &a{n + 1} {{<<: *a{n}}}\n" for n in range(2000))
        self.assertProblem(text, "65", "levels deep")

    def test_aliases_that_multiply(self):
        text = "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 10}]\n" for n in range(12))
        self.assertProblem(text, "7", "200,000 values")

    def test_a_long_value_repeated(self):
        self.assertProblem(f"a: &a {'x' * 64_000}\nb: [{'*a,' * 1000}]", "2", "200,000 values")


class MergeTests(ConfigTestCase):
    def test_own_keys_win_and_then_the_earlier_merge(self):
        sources = self.parse("""
            sources:
              A: &a {url: https://a.example, redirect: yes}
              B: &b {url: https://b.example, redirect: no, accept_quoting: quoted}
              C: {URL: https://c.example, <<: [*a, *b]}
              D: *a
        """).sources
        merged = sources["C"]
        self.assertEqual((str(merged.url), merged.redirect), ("https://c.example", True))
        self.assertEqual(merged.accept_quoting, "quoted")
        self.assertEqual(sources["D"], sources["A"])

    def test_a_mistake_under_an_anchor_is_one_problem(self):
        for body, key, words in [
            ("url: ftp://a.example", "sources.A.url", "https://"),
            ("url: https://a.example, redirct: no", "sources.A.redirct", "unknown key"),
            ("redirect: no", "sources.A", "needs"),
        ]:
            self.assertProblem(f"sources:\n  A: &a {{{body}}}\n  B: *a", f"2: {key}", words)
        text = "communities:\n  1.2: &a {allow_plaintext: no}\n  1.3: *a"
        self.assertProblem(text, "2: communities.1.2.url", "required")
