"""Choice probabilities at each node."""
