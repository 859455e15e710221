"""Demand models: integration rules, the probability kernel and the composite parameter."""
