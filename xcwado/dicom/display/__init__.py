"""From a frame to a picture. It needs numpy and Pillow, which are optional."""
