"""The studies that searches of an affinity domain have found, as the manifest store keeps them. Blocking.

A retrieval names a study but no patient, and a registry can be asked only by patient. These tables join them:

- `found_studies` gives the patient of each study that a search has found.
- `registry_answers` has the registry's latest answer for each patient, if that was to a query for all of the
  patient's manifests. Any other answer removes the row, so that the next retrieval asks the registry again.
- `study_links` lasts for `xds_link_seconds`, so that an old link still works. It gives only the patient by
  whom the registry can be asked again. The id is encrypted under the study's UID, which the row does not
  hold, so the file alone does not tell whose studies were found.

A study may also have `entries`: those of the answer that turned out to be its own. They count only while
`answer` is the id of its patient's present answer. So a worker that is slow to read the manifests of one
answer cannot bring back a manifest that a later answer has withdrawn.
"""

import hmac
import os
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from msgspec import DecodeError, json

from xcwado.config.settings import Limits
from xcwado.manifests.store import ManifestStore
from xcwado.xds.soap.stored_query import DocumentEntry


class RegistryAnswer(NamedTuple):
    """Entries that the registry gave for a patient, with any reasons why they may be incomplete."""

    id: str
    entries: list[DocumentEntry]
    warnings: list[str]

    @classmethod
    def new(cls, entries: list[DocumentEntry], warnings: list[str]) -> "RegistryAnswer":
        return cls(os.urandom(8).hex(), entries, warnings)


class KnownStudy(NamedTuple):
    """A study that a search has found. `answer` has the entries that may be its manifests.

    With no answer, the registry must be asked again.
    """

    patient: str
    answer: RegistryAnswer | None


class FoundStudies:
    """One affinity domain's rows in the manifest store. Its methods raise DatabaseUnusable."""

    def __init__(self, store: ManifestStore, origin: str, limits: Limits, now: Callable[[], float]) -> None:
        self._store, self._origin, self._limits, self._now = store, origin, limits, now

    @property
    def expired_at(self) -> float:
        """What was found at or before this time is forgotten."""
        return self._now() - self._limits.xds_study_seconds

    @property
    def _link_expired_at(self) -> float:
        return self._now() - self._limits.xds_link_seconds

    def look_up(self, study: str) -> KnownStudy | None:
        known = self._store.execute(
            """
            SELECT patient, id, CASE WHEN answer = id THEN s.entries ELSE a.entries END, warnings
            FROM found_studies s LEFT JOIN registry_answers a USING (origin, patient)
            WHERE origin = ? AND study = ? AND s.found > ?
            """,
            (self._origin, study, self.expired_at),
            _known_study,
        )
        return next(iter(known), None)

    def linked_patient(self, study: str) -> str | None:
        """The patient under whom the registry last listed a study, even if that has expired."""
        link = _StudyLink(self._origin, study)
        statement = "SELECT patient FROM study_links WHERE origin = ? AND id = ? AND found > ?"
        found = self._store.execute(statement, (self._origin, link.id, self._link_expired_at), link.open)
        return next(iter(found), None)

    def save_answer(self, patient: str, answer: RegistryAnswer) -> None:
        row = self._origin, patient, answer.id, self._now(), _text(answer.warnings), _text(answer.entries)
        self._insert("registry_answers", [row], self.expired_at)

    def forget_answer(self, patient: str) -> None:
        self._execute("DELETE FROM registry_answers WHERE origin = ? AND patient = ?", patient)

    def save_studies(
        self, patient: str, answer: RegistryAnswer, studies: Mapping[str, Sequence[DocumentEntry] | None]
    ) -> None:
        """Each study comes with its own entries of the answer, where those are known."""
        now = self._now()
        rows = [
            (self._origin, study, patient, now, *((None, None) if own is None else (answer.id, _text(own))))
            for study, own in studies.items()
        ]
        self._insert("found_studies", rows, self.expired_at)
        links = (_StudyLink(self._origin, study) for study in studies)
        sealed = [(self._origin, link.id, link.seal(patient), now) for link in links]
        self._insert("study_links", sealed, self._link_expired_at)

    def save_entries(self, study: str, answer: RegistryAnswer, own: Sequence[DocumentEntry]) -> None:
        statement = "UPDATE found_studies SET answer = ?3, entries = ?4 WHERE origin = ?1 AND study = ?2"
        self._execute(statement, study, answer.id, _text(own))

    def forget_study(self, study: str, answer: RegistryAnswer) -> None:
        """Unless a later answer than this one has come, which may have the study again."""
        self._execute(
            """
            DELETE FROM found_studies WHERE origin = ?1 AND study = ?2
            AND patient IN (SELECT patient FROM registry_answers WHERE origin = ?1 AND id = ?3)
            """,
            study,
            answer.id,
        )
        self._execute(
            """
            DELETE FROM study_links WHERE origin = ?1 AND id = ?2
            AND NOT EXISTS (SELECT 1 FROM found_studies WHERE origin = ?1 AND study = ?3)
            AND EXISTS (SELECT 1 FROM registry_answers WHERE origin = ?1 AND id = ?4)
            """,
            _StudyLink(self._origin, study).id,
            study,
            answer.id,
        )

    def _execute(self, statement: str, *values: object) -> None:
        self._store.execute(statement, (self._origin, *values))

    def _insert(self, table: str, rows: Sequence[Sequence[object]], expired_at: float) -> None:
        """Also drops the table's rows that have expired, and its oldest beyond `xds_studies`."""

        def insert(database: sqlite3.Connection) -> None:
            database.execute("BEGIN IMMEDIATE")
            for row in rows:
                database.execute(f"INSERT OR REPLACE INTO {table} VALUES ({', '.join('?' * len(row))})", row)
            database.execute(f"DELETE FROM {table} WHERE found <= ?", (expired_at,))
            surplus = f"SELECT rowid FROM {table} ORDER BY found DESC, rowid DESC LIMIT -1 OFFSET ?"
            database.execute(f"DELETE FROM {table} WHERE rowid IN ({surplus})", (self._limits.xds_studies,))

        self._store.transact(insert)


class _StudyLink:
    """The id of a study's row in `study_links`, and the key to its patient. Both come from its UID."""

    def __init__(self, origin: str, study: str) -> None:
        self.id = hmac.digest(study.encode(), f"{origin} id".encode(), "sha256")
        self._cipher = AESSIV(hmac.digest(study.encode(), f"{origin} key".encode(), "sha256"))

    def seal(self, patient: str) -> bytes:
        return self._cipher.encrypt(patient.encode(), None)

    def open(self, sealed: bytes) -> str:
        """Raises ValueError or TypeError for a damaged row."""
        try:
            return self._cipher.decrypt(sealed, None).decode()
        except InvalidTag:
            raise ValueError from None


def _known_study(patient: str, answer: str | None, entries: str, warnings: str) -> KnownStudy:
    """Raises ValueError or TypeError for a damaged row."""
    if answer is None:
        return KnownStudy(patient, None)
    try:
        decoded = json.decode(entries, type=list[DocumentEntry]), json.decode(warnings, type=list[str])
    except DecodeError:  # not a ValueError in every release of msgspec
        raise ValueError from None
    return KnownStudy(patient, RegistryAnswer(answer, *decoded))


def _text(value: object) -> str:
    return json.encode(value).decode()
