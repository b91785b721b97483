"""An Imaging Document Consumer. The names in `__all__` are public; the modules below are not.

`arguments` checks what the caller gives, and `setup` adds the configuration, the tokens and `auditing`. `run`
makes requests side by side, each as a `transfer` through the `client`, into the `store`. Which requests, and
in what form, is up to `wado` (with `plan`) or `rad69`. `finding` searches for a patient's studies.
"""

from xcwado.consumer.api import retrieve
from xcwado.consumer.outcome import ConsumerError, Result

__all__ = ["ConsumerError", "Result", "retrieve"]
