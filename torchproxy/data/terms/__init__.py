"""Columns, categories and terms, as a model reads them."""
