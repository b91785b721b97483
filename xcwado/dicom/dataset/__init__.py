"""Stored instances: the file reader, and its output as DICOM JSON, XML or a selection of attributes.

Memory is bounded at any size of file. The caller opens the file, and every read of it may block.
"""
