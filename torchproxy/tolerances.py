"""What counts as zero in float64."""

TINY = 1e-300
"""A floor under a divisor. It turns 0 / 0 into 0, and changes nothing else."""

ROUNDING = 1e-12
"""A value this far below others of its kind is what rounding left of a zero."""

DEPENDENT = 1e-9
"""Columns of unit length with a smaller singular value are linearly dependent."""
