"""Only what a manifest lists may leave a source."""
