"""A folder source on the plain listener, for the tests of its representations."""

from tests.dicom.dataset.support import read
from tests.dicom.encoded import bundled
from tests.support.case import GatewayCase

EXPLICIT = "1.2.840.10008.1.2.1"
OCTETS = "application/octet-stream"


def related(media_type, syntax="", q=""):
    parameters = f"; transfer-syntax={syntax}" * bool(syntax) + f"; q={q}" * (q != "")
    return f'multipart/related; type="{media_type}"{parameters}'


class FormatCase(GatewayCase):
    def serve(self, *files, **sections):
        """Each file is its bytes, or a name among pydicom's. Returns the path of each instance."""
        self.images = self.folder / "images"
        self.images.mkdir()
        paths = []
        for number, file in enumerate(files):
            content = bundled(file) if isinstance(file, str) else file
            (self.images / f"Müller {number}").write_bytes(content)
            data = read(content)
            series = f"/studies/{data.StudyInstanceUID}/series/{data.SeriesInstanceUID}"
            paths.append(f"{series}/instances/{data.SOPInstanceUID}")
        self.node = self.gateway({"folder": "images"}, dicomweb={}, **sections)
        self.base = self.node.base("dicomweb")
        return paths

    async def get(self, path, accept=None, *lines):
        lines = [f"Accept: {accept}", *lines] if accept else lines
        return await self.node.get("/wado" + path.removeprefix(self.base), *lines, role="dicomweb")
