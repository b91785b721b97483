"""The fuzz targets. Any Target in a module of this package is one."""

import pkgutil
from importlib import import_module

from tests.fuzz.target import Target


def every_target():
    """By name."""
    modules = (import_module(f"{__name__}.{each.name}") for each in pkgutil.iter_modules(__path__))
    return {it.name: it for module in modules for it in vars(module).values() if isinstance(it, Target)}
