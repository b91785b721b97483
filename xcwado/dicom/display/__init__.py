"""Rendering a frame as a JPEG, PNG or GIF picture.

`samples` makes an array of the stored values, `tones` maps them to 8 bits as `attributes` directs, and
`picture` crops, scales and encodes. `gif` joins pictures into an animation, and `identifying` says which
images may show a patient's name. Only those two and `settings` can be imported without numpy and Pillow,
which are optional.
"""
