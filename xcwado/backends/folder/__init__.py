"""A folder of DICOM files as an Imaging Document Source.

- `backend` is the entry point, and joins the two halves.
- `index/` knows which file holds which instance, and answers searches.
- `representations/` makes replies from those files: instances, metadata, frames, bulk data and pictures.
- `stored` and `snapshot` are what the first half hands to the second.
"""
