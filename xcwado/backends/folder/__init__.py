"""A folder of DICOM files as an Imaging Document Source."""
