"""DICOMweb's formats: URIs, media types, multipart and DICOM headers. No I/O."""
