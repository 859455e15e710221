"""The model of individual choices."""
