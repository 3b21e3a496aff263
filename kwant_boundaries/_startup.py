"""Keep Kwant's import warnings out of the output of the command line.

``python -m`` imports the package, and with it Kwant, before it runs ``__main__``.
So this comes first in the package. It does nothing in any other program.
"""

import sys
import warnings

# While Python looks for the module to run, it puts "-m" in place of its name.
if sys.argv[:1] == ["-m"] and len(sys.argv) <= len(sys.orig_argv):
    _module = sys.orig_argv[-len(sys.argv)]
    if _module.removeprefix("-m") == __package__:
        warnings.filterwarnings("ignore", "(plotly|MUMPS) is not", RuntimeWarning)
