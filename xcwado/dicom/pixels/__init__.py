"""Pixel data as it is stored: its description, its frames, and their decompression.

Start at `image`, which describes it, and `frames`, which reads it. Whatever takes a DataSet reads the file,
so it blocks and belongs in a thread.
"""
