"""Inference from market shares."""
