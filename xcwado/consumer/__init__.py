"""An XC-WADO Imaging Document Consumer. The names in `__all__` are public; the modules below are not.

`arguments` checks what the caller gives, and `plan` decides which requests to make. `run` makes them side by
side, each as a `transfer` through the `client`, into the `store`. `finding` searches for a patient's studies.
"""

from xcwado.consumer.api import retrieve
from xcwado.consumer.outcome import ConsumerError, Result

__all__ = ["ConsumerError", "Result", "retrieve"]
