"""Parts of the inverse of a sparse matrix, which need not be Hermitian."""
