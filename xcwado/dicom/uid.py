"""UIDs and OIDs as they come from outside, where many break the rules of PS3.5 9."""

import re

# Real archives hold UIDs with letters, and over-long ones. Left out are path syntax, ";" (servlet
# containers cut a segment there) and "," (some archives read a list).
_TOKEN = re.compile(r"(?!\.+\Z)[A-Za-z0-9._~+:=@-]{1,256}\Z")


def is_token(text: str) -> bool:
    """Whether an id or a UID can stand in a path as it is."""
    return bool(_TOKEN.match(text))


def bare(identifier: str) -> str:
    return identifier[8:] if identifier[:8].lower() == "urn:oid:" else identifier
