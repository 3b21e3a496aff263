"""The check of every function that takes a model."""

from __future__ import annotations

from ._model import Model


def check_model(model: object, advice: str = "") -> None:
    """Refuse anything but a `Model`, adding ``advice`` to the error."""
    if not isinstance(model, Model):
        raise TypeError(
            f"Expected a Model, not {type(model).__name__}. Take one from kb.models, "
            "or make one from a periodic builder with kb.Model(template, A=..., "
            f"codim=...). {advice}".rstrip()
        )
