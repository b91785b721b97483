"""Imaging manifests: DICOM Key Object Selection documents, and MADO FHIR bundles."""
