"""DICOM itself (PS3.4, PS3.5 and PS3.10): headers, data sets, pixels, reports and matching.

Of HTTP it knows only the status in each Refusal that it raises, and the media types of pixel data and
of renderings.
"""
