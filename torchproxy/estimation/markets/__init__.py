"""Estimation from market shares."""
