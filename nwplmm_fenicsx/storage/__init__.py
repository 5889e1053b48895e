"""Internal. The output folder: saving a run, resuming it and loading it.

Start at folder.py for a run that is being computed, and at loading.py for reading one.
docs/format.md describes the files. In this part, a "table" is a JSON object, held as a dict.
"""
