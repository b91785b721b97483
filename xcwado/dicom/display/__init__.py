"""Rendering a frame as a JPEG or PNG picture.

`samples` makes an array of the stored values, `tones` maps them to 8 bits as `attributes` directs, and
`picture` crops, scales and encodes. Only `settings` can be imported without numpy and Pillow, which are
optional.
"""
