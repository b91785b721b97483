from tests.config.support import ConfigTestCase, saved_forms
from xcwado.config.decoding import decode, secret
from xcwado.config.errors import Invalid


class DecodeTests(ConfigTestCase):
    def test_every_saved_form_reads_the_same(self):
        text = "# Zürich 病院 \U0001f3e5\nkey: value\n"
        self.assertEqual({decode(data) for data in saved_forms(text)}, {text})

    def test_leftovers_of_conversions_are_dropped(self):
        self.assertEqual(decode(b"\xef\xbb\xbf\xef\xbb\xbfa\r\r\nb\r\n\x1a"), "a\nb\n")

    def test_a_code_page_is_named_with_its_line(self):
        self.assertProblem("a: b\r# Zürich\r".encode("cp1252"), "2", "legacy code page")

    def test_cut_utf_16(self):
        self.assertInvalid(decode, "a: b".encode("utf-16")[:-1], "UTF-16")


class SecretTests(ConfigTestCase):
    def test_every_saved_form_reads_the_same(self):
        self.assertEqual({secret(data) for data in saved_forms(" pass wörd \n\n")}, {"pass wörd"})

    def test_refusals_do_not_show_it(self):
        for data, words in {
            b"hunter2\nmore": "several lines",
            b"hunter2\x07": "control",
            b"hunter2\xe4": "code page",
            b" \n": "empty",
        }.items():
            message = str(self.assertRaises(Invalid, secret, data))
            self.assertIn(words, message)
            self.assertNotIn("hunter2", message)
