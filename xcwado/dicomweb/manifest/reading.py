"""The public way to read a manifest. The code is in `xcwado.manifests`, which is private."""

from xcwado.manifests.model import ManifestError
from xcwado.manifests.reading import read_manifest

__all__ = ["ManifestError", "read_manifest"]
