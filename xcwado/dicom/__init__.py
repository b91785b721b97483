"""DICOM itself (PS3.4, PS3.5 and PS3.10): headers, data sets, pixels and matching. It knows no HTTP."""
