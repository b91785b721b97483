"""An XC-WADO Imaging Document Consumer. The names in `__all__` are public; the modules below are not."""

from xcwado.consumer.api import retrieve
from xcwado.consumer.outcome import ConsumerError, Result

__all__ = ["ConsumerError", "Result", "retrieve"]
