"""The check of the Retrieve Location UID that the command and `publish_files` write into manifests."""

from xcwado.config import values
from xcwado.config.errors import Invalid
from xcwado.dicom.uid import VALID_OID


def location_uid(text: str) -> str:
    """A bare Retrieve Location UID. Raises Invalid if a valid manifest cannot hold it."""
    uid = values.location(text)
    if len(uid) > 64 or not VALID_OID.match(uid):
        raise Invalid(
            f'"{uid}" is not a UID, which a valid manifest needs; expected up to 64 digits and dots, '
            "as in 2.999.1.1"
        )
    return uid
