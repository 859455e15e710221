"""Estimation from individual choices."""
