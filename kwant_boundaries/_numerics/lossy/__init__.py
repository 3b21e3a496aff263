"""Eigenvalues, and left and right vectors, of matrices that are not Hermitian."""
