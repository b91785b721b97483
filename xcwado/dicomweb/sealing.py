"""Sealed links: an upstream's own bulk data URL, encrypted inside a URL of the gateway. No I/O.

The ciphertext is bound to the community, location and instance whose metadata had the link. So a caller can
neither read the address nor choose another, and the request is checked and audited as one for that instance.
Nothing is stored: every worker and every node with the same private key opens the same links.
"""

import binascii
import hmac
from base64 import urlsafe_b64decode, urlsafe_b64encode

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from xcwado.dicom.uid import is_token
from xcwado.dicomweb.uri import Resource

MAX_LINK_BYTES = 2048  # so that the sealed one stays well inside a URL's usual limit

_PREFIX = "bulkdata/sealed-1/"  # with the version of this format
_SEGMENT_CHARACTERS = 200


class LinkSeal:
    """The key with which one listener seals and opens links, derived from the node's private key.

    In both methods, `ids` is the part of the gateway's path that names the community and the location.
    """

    def __init__(self, private_key: bytes, listener: str) -> None:
        self._cipher = AESSIV(
            hmac.digest(private_key, f"xcwado bulk data links {listener}".encode(), "sha512")
        )

    def seal(self, ids: str, link: str, study: str, series: str, instance: str) -> str:
        """The path, from "/studies" on, that stands for `link`. Empty if it is too long, or a UID unsafe.

        Where the metadata does not name its series or instance, the link is bound to the level above.
        """
        plain, owner = link.encode(errors="replace"), Resource.at(study, series, series and instance)
        uids = (study, *filter(None, (owner.series, owner.instance)))
        if not 0 < len(plain) <= MAX_LINK_BYTES or not all(map(is_token, uids)):
            return ""
        path = owner.path + "/"
        token = urlsafe_b64encode(self._cipher.encrypt(plain, [(ids + path).encode()])).decode().rstrip("=")
        segments = (token[at : at + _SEGMENT_CHARACTERS] for at in range(0, len(token), _SEGMENT_CHARACTERS))
        return path + _PREFIX + "/".join(segments)

    def open(self, ids: str, resource: Resource) -> str:
        """The link that `resource` stands for. Empty if this key did not seal it for that instance."""
        path = Resource.at(*resource[2:]).path + "/"
        if not resource.path.startswith(path + _PREFIX):
            return ""
        token = resource.path.removeprefix(path + _PREFIX).replace("/", "")
        try:
            return self._cipher.decrypt(urlsafe_b64decode(token + "=="), [(ids + path).encode()]).decode()
        except (binascii.Error, InvalidTag, ValueError):
            return ""
