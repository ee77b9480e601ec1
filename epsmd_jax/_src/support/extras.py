"""Optional dependencies, imported when first needed."""

import importlib
from typing import Any


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}: install epsmd_jax with the `{extra}` extra."
        ) from error
