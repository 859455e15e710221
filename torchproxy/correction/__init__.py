"""``correct``, which re-centres where it must and then takes the paper's step."""
