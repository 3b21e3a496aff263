"""The evolution of a state while parameters of the Hamiltonian change."""

from ._evolve import Evolution, evolve

__all__ = ["Evolution", "evolve"]
