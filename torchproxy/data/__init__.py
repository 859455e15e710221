"""Read and check users' tables."""
