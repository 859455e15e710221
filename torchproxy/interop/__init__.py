"""Estimates from other libraries."""
