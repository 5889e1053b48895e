"""Internal. The pictures and charts of a run. Start at updating.py, which draws them all."""
