"""The bias correction, its standard errors, and the diagnostics."""
