"""An XDS affinity domain: its registry, and the manifests in its repositories."""
