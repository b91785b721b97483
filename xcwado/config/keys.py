"""The keys of each section, and guesses at what an unknown one was meant to be.

To add a key: name it here, read it where its section is read, and describe it in docs/configuration.md.
A new field of `Limits` is a key at once.
"""

from collections.abc import Collection
from dataclasses import fields
from difflib import get_close_matches

from xcwado.config.settings import Limits

TOP = (
    "community",
    "tls",
    "initiating",
    "responding",
    "dicomweb",
    "communities",
    "sources",
    "xds",
    "audit",
    "admin",
    "log",
    "workers",
    "staging",
    "limits",
)
TLS = ("certificate", "key", "key_password_file", "trust", "pin", "crl", "server_name")
LISTENER = (
    "listen",
    "path",
    "public_url",
    "allow",
    "resources",
    "proxy_protocol",
    "tls",
    "tokens",
    "client_certificate",
    "cors",
)
TOKENS = ("issuer", "audience", "jwks", "scopes", "tls")
DICOMWEB = (*LISTENER, "xds_path")
INITIATING = (*LISTENER, "soap_path", "reply_to")
RESPONDING = (*INITIATING, "federate")
COMMUNITY = (
    "url",
    "aliases",
    "protocol",
    "allow_plaintext",
    "forward_headers",
    "credentials",
    "accept_quoting",
    "manifests",
    "reply_url",
    "documents_per_request",
    "tls",
)
FOLDER = ("folder", "index", "published", "ae_titles")
SOURCE = (*COMMUNITY, "redirect", *FOLDER)
OAUTH = ("token_url", "client_id", "client_secret_file", "scope", "resource", "tls")
CREDENTIALS = ("username", "password_file", "token_file", *OAUTH)
XDS = (
    "registry",
    "repositories",
    "default_repository",
    "patient_domain",
    "patient_domain_names",
    "allow_plaintext",
    "credentials",
    "tls",
)
AUDIT = ("spool", "repositories", "source_id")
REPOSITORY = ("url", "tls")
ADMIN = ("listen",)
LOG = ("format", "file")
LIMITS = tuple(field.name for field in fields(Limits))

# Each section, as a message names it.
PLACES = {
    "at the top level": TOP,
    'under "tls"': TLS,
    'under "initiating"': INITIATING,
    'under "dicomweb"': DICOMWEB,
    'under "responding"': RESPONDING,
    'under "tokens"': TOKENS,
    "under a community": COMMUNITY,
    "under a source": SOURCE,
    'under "credentials"': CREDENTIALS,
    'under "xds"': XDS,
    'under "audit"': AUDIT,
    "under an audit repository": REPOSITORY,
    'under "admin"': ADMIN,
    'under "log"': LOG,
    'under "limits"': LIMITS,
}

ALL = frozenset(key for section in PLACES.values() for key in section)

# Other programs' words for the same thing, which no likeness of spelling would find.
_SYNONYMS = {
    "address": "listen",
    "bind": "listen",
    "ca": "trust",
    "ca_file": "trust",
    "cert": "certificate",
    "cert_file": "certificate",
    "client_secret": "client_secret_file",
    "directory": "folder",
    "home_community_id": "community",
    "jwks_uri": "jwks",
    "key_file": "key",
    "key_password": "key_password_file",
    "password": "password_file",
    "private_key": "key",
    "ssl": "tls",
    "token": "token_file",
    "token_endpoint": "token_url",
    "user": "username",
}


def normalise(key: str) -> str:
    """The form in which keys are compared: letter case does not matter, and "-" is "_"."""
    return key.strip().lower().replace("-", "_")


def nearest(word: str, choices: Collection[str], likeness: float = 0.65) -> str | None:
    """The choice that `word` is probably a slip for."""
    if _SYNONYMS.get(word) in choices:
        return _SYNONYMS[word]
    return next(iter(get_close_matches(word[:128], choices, 1, likeness)), None)


def elsewhere(word: str) -> tuple[str, str] | None:
    """The key of any section that `word` is, or nearly is, and where that key belongs."""
    key = nearest(word, ALL, 0.85)
    if key is None:
        return None
    return key, " or ".join(place for place, section in PLACES.items() if key in section)
