"""Import an optional dependency, which one of jaxci's extras installs."""

import importlib
from types import ModuleType


def require(module: str, *, extra: str, needed_by: str) -> ModuleType:
    """Return the module, or raise an error that says how to install it.

    `needed_by` is the subject of that message. It must be a plural, such as "Plots".
    """
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{needed_by} need {package}, which comes with the '{extra}' extra. "
            f"In jaxci's source folder, run: pip install '.[{extra}]'"
        ) from error
