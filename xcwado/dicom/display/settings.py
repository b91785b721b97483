"""How a frame is to be shown: its window, its region and size, and the format of the picture."""

from typing import NamedTuple

JPEG, PNG, GIF = "image/jpeg", "image/png", "image/gif"
PICTURE_TYPES = (JPEG, PNG, GIF)  # the default first

LINEAR, LINEAR_EXACT, SIGMOID = "linear", "linear-exact", "sigmoid"


class Window(NamedTuple):
    """A VOI window (PS3.3 C.11.2.1.2): the range of values that is spread from black to white."""

    center: float
    width: float
    function: str

    @property
    def valid(self) -> bool:
        if self.function == LINEAR:
            return self.width >= 1
        return self.function in (LINEAR_EXACT, SIGMOID) and self.width > 0


class Layout(NamedTuple):
    """The region of a frame that is shown, and the size and orientation of the picture."""

    box: tuple[float, float, float, float]  # left, top, right, bottom
    size: tuple[int, int]
    mirrored: bool = False
    upside_down: bool = False
    blurred: bool = False  # so that small text cannot be read


def function_named(text: str) -> str:
    """A window function as it is spelt here, from a query's spelling or that of VOI LUT Function."""
    return text.lower().replace("_", "-")
