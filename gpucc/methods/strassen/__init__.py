"""Strassen's algorithm on the host's own threads. Begin with ``method``."""
