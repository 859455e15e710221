"""The model of market shares."""
