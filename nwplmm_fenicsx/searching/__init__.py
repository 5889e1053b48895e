"""Internal. One search, from its seed to a `Solution`. Start at searcher.py and strategies.py."""
