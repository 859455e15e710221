"""What to ask of a demand system: substitution, elasticities, welfare and prices."""
