"""Maximum likelihood, and the fits that it returns."""
