"""Reading a manifest in whichever encoding it has. No I/O, no logging, and safe in any thread."""

import base64
import json
import string
from collections.abc import Callable
from typing import Any

from xcwado.dicom.tags import HEX_TAG
from xcwado.manifests import fhir, kos
from xcwado.manifests.model import Manifest, ManifestError

__all__ = ["ManifestError", "read_manifest"]

# JSON is parsed whole, and takes several times the memory of a DICOM file of its size.
_JSON_BYTES, _JSON_SHARE = 16 * 1024 * 1024, 4
_BYTES_FOR_EACH_VALUE = 10  # no manifest is so dense, and "{}," takes twenty times its size in memory
_UNKNOWN = "it is not a manifest: expected a DICOM file, DICOM JSON, or a FHIR bundle in JSON"


def read_manifest(data: bytes, max_bytes: int) -> Manifest:
    """Read a KOS (a DICOM file, DICOM JSON or a FHIR Binary) or a MADO FHIR bundle, told by its content.

    Raises only ManifestError. `max_bytes` limits the size, before and after inflating. The result has at
    least one series, and every series has an instance. UIDs are printable ASCII, but are not checked
    further: they are not yet safe in a URL or a file name.
    """
    if len(data) > max_bytes:
        raise ManifestError(f"it is larger than the limit of {max_bytes:,} bytes")
    if not data:
        raise ManifestError("it is empty")
    # JSON may happen to have "DICM" where a DICOM file does, but not a control character after it.
    if kos.is_dicom(data) and not (data.startswith(b"DICM", 128) and data[132:133] >= b"\t"):
        return kos.from_part10(data, max_bytes)
    json_bytes = min(max_bytes, max(_JSON_BYTES, max_bytes // _JSON_SHARE))
    if len(data) > json_bytes:
        raise ManifestError(
            f"it is no DICOM file, and is larger than the limit of {json_bytes:,} bytes for JSON"
        )
    document = parse_json(data, json_bytes, kos.compact)
    if isinstance(document, list):
        if len(document) != 1:
            raise ManifestError(
                f"the JSON array holds {len(document):,} values, and should hold one manifest"
            )
        [document] = document
    if isinstance(document, dict):
        match document.get("resourceType"):
            case "Bundle":
                return fhir.from_bundle(document)
            case "Binary":
                return _from_binary(document.get("data"), max_bytes)
            case str():
                raise ManifestError("it is a FHIR resource, but not a Bundle")
        if any(map(HEX_TAG.match, document)):
            return kos.from_json(document)
    raise ManifestError(_UNKNOWN)


def parse_json(
    data: bytes, max_bytes: int, object_hook: Callable[[dict[str, Any]], Any] = lambda each: each
) -> Any:
    """Parse JSON in UTF-8, UTF-16 or UTF-32, with a limit on its number of values. Raises ManifestError.

    There is always a hook, since the parser lets other threads run only while it calls one.
    """
    encoding = json.detect_encoding(data)
    first = data[:4096].decode(encoding, "replace").lstrip()[:1]
    if first == "<":
        raise ManifestError("it is XML or HTML; a manifest must be a DICOM file or JSON")
    if first not in "{[":
        raise ManifestError(_UNKNOWN)
    if sum(map(data.count, (b"{", b"[", b","))) > max_bytes // _BYTES_FOR_EACH_VALUE + 1000:
        raise ManifestError("the JSON has too many objects, arrays and values")
    try:
        return json.loads(data.decode(encoding), object_hook=object_hook)
    except UnicodeDecodeError as error:
        raise ManifestError(
            f"the JSON is not valid {encoding.removesuffix('-sig').upper()} at byte {error.start:,}; "
            "save it as UTF-8"
        ) from None
    except json.JSONDecodeError as error:
        raise ManifestError(
            f"the JSON is malformed or cut short at line {error.lineno}, column {error.colno}"
        ) from None
    except RecursionError:
        raise ManifestError("the JSON is nested too deep") from None
    except ValueError:
        raise ManifestError("the JSON holds a number with too many digits") from None


def _from_binary(text: Any, max_bytes: int) -> Manifest:
    """Read the KOS in a FHIR Binary, which is what an MHD server returns when asked for JSON."""
    try:
        digits = (
            text.encode("ascii").translate(None, string.whitespace.encode()) if isinstance(text, str) else b""
        )
        data = base64.b64decode(digits, validate=True)
    except ValueError:
        raise ManifestError("the FHIR Binary's data is not valid base64") from None
    if not kos.is_dicom(data):
        raise ManifestError("the FHIR Binary does not hold a DICOM file")
    return kos.from_part10(data, max_bytes)
