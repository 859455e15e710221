"""Products' texts, images and attributes."""
