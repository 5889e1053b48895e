"""Finds solutions without seeds from the user. Internal. Start at `exploration.py`."""
