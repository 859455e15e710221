"""Inference from individual choices."""
