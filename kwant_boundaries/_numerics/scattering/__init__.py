"""The modes of leads, and the linear system that joins them to a region."""
