"""Judge and present results."""
