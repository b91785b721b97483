"""How reading or writing a manifest fails."""


class ManifestError(Exception):
    """The message is one line, and quotes nothing from the manifest, so it is safe to log."""
