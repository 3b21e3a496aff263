"""Execute notebooks without changing them: by default, all the tutorials.

Usage: python tools/check_tutorials.py [NOTEBOOK ...]

A notebook fails if a cell raises, or if it is stored with outputs.
"""

import sys
import tempfile
import time
from pathlib import Path

import nbclient
import nbformat
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

ROOT = Path(__file__).resolve().parent.parent
SECONDS_PER_CELL = 600


def main(paths):
    """Check every notebook, and return a message if any fails."""
    if not paths:
        return "There are no notebooks in tutorials/."
    failed = []
    for path in paths:
        start = time.perf_counter()
        problem = check(path)
        verdict = f"FAILED\n{problem}" if problem else "ok"
        print(
            f"{path.name} ({time.perf_counter() - start:.0f} s): {verdict}", flush=True
        )
        if problem:
            failed.append(path.name)
    return f"Failed: {', '.join(failed)}." if failed else None


def check(path):
    """Return what is wrong with a notebook, or None."""
    notebook = nbformat.read(path, as_version=4)
    if any(cell.get("outputs") for cell in notebook.cells):
        return (
            "It is stored with outputs. Remove them with: "
            f"jupyter nbconvert --clear-output --inplace {path}"
        )
    with tempfile.TemporaryDirectory() as directory:
        try:
            nbclient.execute(
                notebook, cwd=directory, kernel_name="python3", timeout=SECONDS_PER_CELL
            )
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            return str(error)
    return None


if __name__ == "__main__":
    default = sorted(ROOT.glob("tutorials/*.ipynb"))
    sys.exit(main([Path(name) for name in sys.argv[1:]] or default))
