"""Tuning under a penalty or a stopping rule that the user gave."""
