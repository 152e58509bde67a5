"""Optional dependencies, imported on first use."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of this package installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module} is missing. It comes with the {extra!r} extra, srmpc-nb[{extra}]: "
            f'run pip install ".[{extra}]" in a clone of srmpc_nb.'
        ) from error
