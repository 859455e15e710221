"""Optimisers, and the choice among their starts."""
