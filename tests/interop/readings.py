"""What dicomweb-client reads from one server, in forms that can be compared with another's.

A reading is a dictionary, so that a difference has a name. Its "status" is 200 for any success.
"""

import base64
from io import BytesIO

import numpy as np
from dicomweb_client import DICOMwebClient
from PIL import Image
from pydicom.errors import InvalidDicomError
from requests import HTTPError

from tests.support.dicom import split

AS_STORED = (("application/dicom", "*"),)
EXPLICIT = "1.2.840.10008.1.2.1"
OCTETS = (("application/octet-stream", EXPLICIT),)
PNG = ("image/png",)
ROUNDING = 3  # between two JPEG decoders, or two conversions from YBR


class Pixels:
    """Equal to others of the same shape whose values differ by `tolerance` at most."""

    def __init__(self, values, tolerance=0):
        self.values, self.tolerance = np.asarray(values), tolerance

    def distance(self, other):
        return np.abs(self.values.astype(float) - other.values).max()

    def __eq__(self, other):
        comparable = isinstance(other, Pixels) and self.values.shape == other.values.shape
        return comparable and self.distance(other) <= self.tolerance

    def __repr__(self):
        return f"<pixels {self.values.shape}, mean {self.values.mean():.1f}>"


def _picture(content):
    return Pixels(Image.open(BytesIO(content)), ROUNDING)


def _sizes(body):
    """Of one picture or a multipart, which the client hands over without its Content-Type."""
    pictures = [body]
    if body.startswith(b"--"):
        pictures = [payload for _, payload in split(body, body[2 : body.index(b"\r\n")])]
    return {"sizes": sorted(Image.open(BytesIO(picture)).size for picture in pictures)}


class Reader:
    def __init__(self, base, session):
        self.base, self.session = base, session
        self.links = []
        self.client = DICOMwebClient(base, session=session)
        self.client.set_http_retry_params(retry=False)

    def read(self, resource, *arguments):
        try:
            return {"status": 200} | getattr(self, resource)(*arguments)
        except HTTPError as error:
            return {"status": error.response.status_code}
        except InvalidDicomError:
            return {"status": "unreadable"}

    def _get(self, uids, tail, accept):
        """For what the client has no call."""
        path = "".join(f"/{a}/{b}" for a, b in zip(("studies", "series", "instances"), uids, strict=False))
        reply = self.session.get(f"{self.base}{path}/{tail}", headers={"Accept": accept})
        reply.raise_for_status()
        return reply

    def instances(self, uids):
        retrieve = self.client.retrieve_study if len(uids) == 1 else self.client.retrieve_series
        return {data.SOPInstanceUID: _elements(data) for data in retrieve(*uids, media_types=AS_STORED)}

    def stored(self, uids):
        return _elements(self.client.retrieve_instance(*uids, media_types=AS_STORED))

    def decoded(self, uids):
        data = self.client.retrieve_instance(*uids, media_types=(("application/dicom", EXPLICIT),))
        lossy = data.get("LossyImageCompression") == "01"
        if not str(data.get("NumberOfFrames", 1)).isdigit():  # pydicom would refuse it
            data.NumberOfFrames = 1
        syntax = {"syntax": data.file_meta.TransferSyntaxUID}
        return syntax | (
            {"pixels": Pixels(data.pixel_array, ROUNDING if lossy else 0)} if "PixelData" in data else {}
        )

    def documents(self, uids):
        """The metadata of each instance, by its UID."""
        level = ("study", "series", "instance")[len(uids) - 1]
        found = getattr(self.client, f"retrieve_{level}_metadata")(*uids)
        return {d["00080018"]["Value"][0]: d for d in (found if isinstance(found, list) else [found])}

    def listed(self, uids):
        return dict.fromkeys(self.documents(uids), True)

    def metadata(self, uids):
        """With each link followed, since servers draw the line between inline and bulk data differently."""
        return dict(self._flattened(self.documents(uids)[uids[2]], ""))

    def _flattened(self, document, prefix):
        for tag, element in document.items():
            path, value = prefix + tag, element.get("Value") or None
            if element["vr"] == "SQ":
                for number, item in enumerate(value or ()):
                    yield from self._flattened(item, f"{path}/{number}/")
                value = len(value or ())
            elif "InlineBinary" in element:
                value = base64.b64decode(element["InlineBinary"]) or None
            elif "BulkDataURI" in element:
                value = self._bulk_data(element["BulkDataURI"])
            yield path, (element["vr"], value)

    def _bulk_data(self, url):
        """Asks this server, wherever the link points."""
        self.links.append(url)
        url = self.base + url[url.index("/studies/") :]
        try:
            return b"".join(self.client.retrieve_bulkdata(url, media_types=OCTETS)) or None
        except HTTPError as error:
            return error.response.status_code

    def frames(self, uids, numbers):
        frames = self.client.retrieve_instance_frames(*uids, numbers, media_types=OCTETS)
        return dict(enumerate(map(bytes, frames)))

    def stored_frames(self, uids, numbers):
        as_stored = (("application/octet-stream", "*"),)
        frames = self.client.retrieve_instance_frames(*uids, numbers, media_types=as_stored)
        return dict(enumerate(map(bytes, frames)))

    def rendered(self, uids):
        return {"pixels": _picture(self.client.retrieve_instance_rendered(*uids, media_types=PNG))}

    def rendered_frame(self, uids, numbers, parameters=None):
        picture = self.client.retrieve_instance_frames_rendered(*uids, numbers[:1], PNG, parameters)
        return {"pixels": _picture(picture)}

    def adjusted(self, uids, numbers, query="window=100,400,linear"):
        """With commas that are not percent-encoded, as the client's are."""
        return {"pixels": _picture(self._get(uids, f"frames/{numbers[0]}/rendered?{query}", *PNG).content)}

    def client_window(self, uids):
        return self.rendered_frame(uids, [1], {"window": "100,400,linear"})

    def exact(self, uids):
        return self.adjusted(uids, [1], "window=100,400,linear-exact")

    def sigmoid(self, uids):
        return self.adjusted(uids, [1], "window=100,400,sigmoid")

    def viewport(self, uids):
        return self.adjusted(uids, [1], "viewport=32,16")

    def pictures(self, uids):
        return _sizes(self.client.retrieve_series_rendered(*uids, media_types=("image/jpeg",)))

    def study_pictures(self, uids):
        return _sizes(self._get(uids, "rendered", "image/jpeg").content)

    def thumbnail(self, uids):
        return {"longer side": max(Image.open(BytesIO(self._get(uids, "thumbnail", "image/*").content)).size)}


def _elements(data):
    """As they were encoded."""
    return {"syntax": data.file_meta.TransferSyntaxUID} | {
        f"{element.tag:08X}": element.value for element in data.elements()
    }
