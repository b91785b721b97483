"""UIDs and OIDs as they come from outside, where many break the rules of PS3.5 9."""

import re
import uuid

# Use these with `match`. From the strictest to the most tolerant:
VALID_OID = re.compile(r"[0-2](\.(0|[1-9][0-9]*))+\Z")  # of any length
NUMERIC_UID = re.compile(r"[0-9][0-9.]{0,63}\Z")  # a UID's characters and length, in any arrangement
# Real archives hold UIDs with letters, and over-long ones. Left out are path syntax, ";" (servlet
# containers cut a segment there) and "," (some archives read a list).
TOKEN = re.compile(r"(?!\.+\Z)[A-Za-z0-9._~+:=@-]{1,256}\Z")


def is_token(text: str) -> bool:
    """Whether an id or a UID can stand in a path as it is."""
    return bool(TOKEN.match(text))


def bare(identifier: str, *, lenient: bool = False) -> str:
    """Remove a leading "urn:oid:", in any letter case, or if `lenient` a leading "oid:" too."""
    if ":" not in identifier:
        return identifier
    if identifier[:8].lower() == "urn:oid:":
        return identifier[8:]
    return identifier[4:] if lenient and identifier[:4].lower() == "oid:" else identifier


def new_uid() -> str:
    """A UID that nothing else has, derived from a UUID (PS3.5 B.2)."""
    return f"2.25.{uuid.uuid4().int}"
