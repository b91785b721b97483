"""Reading the `tls` sections: the top-level one, and each override in a listener, upstream or repository."""

from collections.abc import Callable
from itertools import chain as flatten

from cryptography import x509

from xcwado.config import certificates, keys, values
from xcwado.config.entries import Entry, Section
from xcwado.config.errors import quoted
from xcwado.config.files import ConfigFiles
from xcwado.config.settings import Tls


class TlsIdentities:
    """A maker of the `Tls` for each section, from the top-level `tls` and that section's overrides.

    An inherited key is the top-level Entry itself, so a problem with it is reported only once.
    """

    def __init__(self, entry: Entry, files: ConfigFiles) -> None:
        self._files = files
        self._entry = entry
        self._defaults = entry.section(keys.TLS)
        self._inherited = self._read(self._defaults)
        self._used: list[tuple[str, Tls]] = []

    @property
    def top(self) -> Tls | None:
        """The top-level identity, which may trust nobody."""
        return self._inherited

    @property
    def used(self) -> tuple[tuple[str, Tls], ...]:
        """Each identity with the key of its section; if no section has one, the top-level identity."""
        return tuple(self._used or ([("", self._inherited)] if self._inherited else []))

    def resolve(self, entry: Entry, *, needed: bool = True) -> Tls | None:
        """The top-level identity with the overrides in `entry`; None if that has a problem.

        If it is not `needed`, as for a plain HTTP link, the keys that are given are still checked, but none
        is required and the result is None.
        """
        own = entry.section(keys.TLS)
        for name in ("trust", "pin", "crl"):
            if own[name].blank:
                own[name].reject("is empty; write [] to clear the top-level list, or remove this key")
        merged = {name: own[name] if own[name].given else self._defaults[name] for name in keys.TLS}
        tls = self._inherited if merged == self._defaults else self._read(merged)
        if not needed:
            return None

        def blame(*names: str) -> Entry:
            return entry if any(own[name].given for name in names) else self._entry

        lacking = [name for name in ("certificate", "key") if _unset(merged[name])]
        trusts_nobody = _unset(merged["trust"]) and _unset(merged["pin"])
        if len(lacking) == 2 and trusts_nobody and entry.empty:
            message = 'needs "certificate", "key", and "trust" or "pin", since every link uses mutual TLS'
            self._entry.reject(message, lacks=["tls", *keys.TLS])
            return None
        if lacking:
            message = f"needs {' and '.join(map(quoted, lacking))}"
            blame("certificate", "key").reject(message, lacks=["tls", *lacking])
        if trusts_nobody:
            message = (
                'needs "trust" or "pin"; no peer is trusted without one, and system roots are never used'
            )
            blame("trust", "pin").reject(message, lacks=["tls", "trust", "pin"])
        if tls:
            self._used.append((entry.key.removesuffix(".tls"), tls))
        return tls

    def _read(self, section: Section) -> Tls | None:
        chain = section["certificate"].value(self._files.certificates)
        key = self._key(section["key"], section["key_password_file"])
        trust = _bundle(section["trust"], self._files.certificates)
        pins = _bundle(section["pin"], self._files.certificates)
        crls = _bundle(section["crl"], self._files.crls)
        server_name = section["server_name"].value(values.host)
        if not chain or not key:
            return None
        self._check_pair(section, chain, key)
        return Tls(chain, key.private, trust, pins, crls, server_name)

    def _key(self, entry: Entry, password_file: Entry) -> certificates.PrivateKey | None:
        password = password_file.value(self._files.secret)

        def read(name: str) -> certificates.PrivateKey | None:
            try:
                return self._files.key(name, password)
            except certificates.WrongPassword:
                if password_file.broken:
                    return None
                raise

        return entry.value(read)

    def _check_pair(self, section: Section, chain: tuple[bytes, ...], key: certificates.PrivateKey) -> None:
        index = certificates.owner(chain, key)
        if index is None:
            subject = quoted(certificates.describe(x509.load_der_x509_certificate(chain[0]).subject))
            inherited = [name for name in ("certificate", "key") if section[name] is self._defaults[name]]
            if inherited == ["key"]:
                message = f'the top-level key does not match the certificate of {subject}; set "key" here too'
                section["certificate"].reject(message)
            else:
                section["key"].reject(f"the key does not match the certificate of {subject}")
        elif index > 0:
            section["certificate"].reject(
                f"the chain must be leaf first, but the key's certificate is number {index + 1} in the file"
            )


def _unset(entry: Entry) -> bool:
    return entry.empty and not entry.broken


def _bundle(entry: Entry, read: Callable[[str], tuple[bytes, ...]]) -> tuple[bytes, ...]:
    return tuple(dict.fromkeys(flatten.from_iterable(entry.values(read))))
