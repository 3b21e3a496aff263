"""Settings for all tests."""

import os

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call():
    """Keep the workers of sweeps warm from one test to the next.

    A change of the environment calls for new workers, and pytest writes the name of
    each test into it.
    """
    os.environ.pop("PYTEST_CURRENT_TEST", None)
