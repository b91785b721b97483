"""How a frame is to be shown: its window, its region and size, and the format of the picture."""

from typing import NamedTuple

JPEG, PNG = "image/jpeg", "image/png"

LINEAR, LINEAR_EXACT, SIGMOID = "linear", "linear-exact", "sigmoid"


class Window(NamedTuple):
    center: float
    width: float
    function: str

    @property
    def valid(self) -> bool:
        if self.function == LINEAR:
            return self.width >= 1
        return self.function in (LINEAR_EXACT, SIGMOID) and self.width > 0


class Layout(NamedTuple):
    """Which region of a frame becomes a picture of what size."""

    box: tuple[float, float, float, float]  # left, top, right, bottom
    size: tuple[int, int]
    mirrored: bool = False
    upside_down: bool = False


def function_named(text: str) -> str:
    """From the spelling of a query, or that of VOI LUT Function."""
    return text.lower().replace("_", "-")
