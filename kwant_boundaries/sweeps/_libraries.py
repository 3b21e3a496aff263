"""Tell the user's own code from that of Python, libraries and this package."""

import functools
import os
import sys
import sysconfig
from pathlib import PurePath
from typing import Any

_OURS = ("kwant", "kwant_boundaries", "tinyarray", "numpy", "scipy")


def is_library(namespace: dict[str, Any]) -> bool:
    """Tell whether these are the globals of a module of installed software."""
    path = namespace.get("__file__") or next(iter(namespace.get("__path__", ())), None)
    return _is_installed(str(namespace.get("__name__")).partition(".")[0], path)


@functools.lru_cache(maxsize=2**14)
def _is_installed(package: str, path: str | None) -> bool:
    if package in ("__main__", "__mp_main__", *_OURS):
        return package in _OURS
    if path is None:
        return package in sys.stdlib_module_names
    return path.startswith(sysconfig.get_path("stdlib") + os.sep) or bool(
        {"site-packages", "dist-packages"} & set(PurePath(path).parts)
    )
