"""Market shares, from tables to tensors."""
