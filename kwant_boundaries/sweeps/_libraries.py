"""Tell the user's own code from that of Python, libraries and this package."""

import functools
import os
import sys
import sysconfig
from pathlib import PurePath
from types import FunctionType, ModuleType

_OURS = ("kwant", "kwant_boundaries", "tinyarray", "numpy", "scipy")


@functools.lru_cache(maxsize=2**14)
def is_library(module: str | None, path: str | None) -> bool:
    """Tell whether the module of this name and file is installed software."""
    if module == "__main__" or module == "__mp_main__":
        return False
    if (module or "").partition(".")[0] in _OURS:
        return True
    if path is None:  # It is built into Python.
        return True
    return (
        path.startswith(("<frozen", sysconfig.get_path("stdlib") + os.sep))
        or "site-packages" in PurePath(path).parts
        or "dist-packages" in PurePath(path).parts
    )


def is_library_function(func: FunctionType) -> bool:
    """Tell whether the code of `func` was installed, whatever it claims to wrap."""
    # Code generated at run time, such as that of sympy.lambdify, has no file.
    path = func.__code__.co_filename
    generated = path.startswith("<") and not path.startswith("<frozen")
    return not generated and is_library(func.__globals__.get("__name__"), path)


def is_library_class(kind: type) -> bool:
    """Tell whether `kind` is defined by installed software."""
    module = sys.modules.get(kind.__module__)
    return module is not None and is_library_module(module)


def is_library_module(module: ModuleType) -> bool:
    """Tell whether `module` is installed software. One without a file may not be."""
    name, path = module.__name__, vars(module).get("__file__")
    if path is None and name.partition(".")[0] not in sys.stdlib_module_names:
        path = next(iter(vars(module).get("__path__", ())), "")
    return is_library(name, path)
