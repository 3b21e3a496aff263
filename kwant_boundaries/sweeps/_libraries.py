"""Tell the user's own code from that of Python, libraries and this package."""

import functools
import os
import sysconfig
from pathlib import PurePath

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
