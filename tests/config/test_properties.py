"""Seeded random damage: any input loads, or gives problems that can be printed."""

import warnings
from datetime import UTC, datetime
from random import Random

from cryptography.hazmat.primitives.serialization import Encoding

from tests.config.support import (
    CA,
    CRL,
    EXAMPLES,
    FILES,
    GATEWAY,
    ConfigTestCase,
    der,
    key_bytes,
    saved_forms,
)
from xcwado.config.errors import ConfigError
from xcwado.config.review import review

EXAMPLE = (EXAMPLES / "gateway.yaml").read_bytes()
BARE = b"\n".join(filter(None, (line.partition(b"#")[0].rstrip() for line in EXAMPLE.splitlines())))
PIECES = [
    *(bytes([byte]) for byte in b"\0\t\n\r \"'[]{}:,-?*&!|>%@#\\/~.0\xff"),
    *(b": ", b"\n  ", b"<<: ", b"*inside", b"&inside ", b"\n---\n", b"[]", b"{}", b"null", b'"\\ud800"'),
]


def damage(random, data):
    for _ in range(random.randint(1, 3)):
        lines = data.split(b"\n")
        one, other = random.randrange(len(lines)), random.randrange(len(lines))
        at = random.randrange(len(lines[one]) + 1)
        lines[one] = random.choice(
            [
                b"",
                b"  " + lines[one],
                lines[one][2:],
                lines[other],
                lines[one].partition(b": ")[0] + b": " + lines[other].partition(b": ")[2],
                lines[one].partition(b": ")[0] + b": " + random.choice(PIECES),
                lines[one][:at] + random.choice(PIECES) + lines[one][at:],
                lines[one][:at] + random.randbytes(1) + lines[one][at + 1 :],
            ]
        )
        data = b"\n".join(lines)
    return data


class PropertyTests(ConfigTestCase):
    rounds = 400

    def loads(self, data, files=None):
        try:
            said = review(self.parse(data, files), datetime.now(UTC))
            loaded = True
        except ConfigError as error:
            said, loaded = error.problems, False
            self.assertTrue(said)
        for line in map(str, said):
            self.assertTrue(line.isprintable(), line)
        return loaded

    def test_damaged_configurations(self):
        random = Random(1)
        outcomes = {self.loads(damage(random, BARE)) for _ in range(self.rounds)}
        self.assertEqual(outcomes, {True, False})

    def test_damaged_files(self):
        random = Random(2)
        binary = {
            "gateway.pem": der(GATEWAY),
            "gateway.key": key_bytes(GATEWAY.key, Encoding.DER),
            "exchange-ca.pem": der(CA),
            "exchange-ca.crl": der(CRL),
        }
        originals = [*FILES.items(), *binary.items()]
        outcomes = set()
        # cryptography warns of some oddities that it still accepts, such as a negative serial number.
        with warnings.catch_warnings(action="ignore"):
            for _ in range(self.rounds):
                name, data = random.choice(originals)
                outcomes.add(self.loads(BARE, {name: damage(random, data)}))
        self.assertEqual(outcomes, {True, False})

    def test_encodings_agree(self):
        expected = self.parse(EXAMPLE)
        forms = {name: list(saved_forms(data.decode())) for name, data in FILES.items()}
        for index, data in enumerate(saved_forms(EXAMPLE.decode())):
            self.assertEqual(self.parse(data, {name: forms[name][index] for name in FILES}), expected)

    def test_encodings_agree_on_problems(self):
        text = EXAMPLE.decode().replace("listen:", "lisen:")
        [problems] = {self.problems(data) for data in saved_forms(text)}
        self.assertEqual([problem.key for problem in problems], ["initiating.lisen", "responding.lisen"])
