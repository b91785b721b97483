"""Pixel data as it is stored: its description, its frames, and their decompression."""
