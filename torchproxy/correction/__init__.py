"""``correct`` and ``lm2``, which re-centre where one step from the fit is not enough."""
