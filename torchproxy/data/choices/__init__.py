"""Individual choices, from tables to tensors."""
