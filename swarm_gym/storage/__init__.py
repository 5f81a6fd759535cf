"""The one place that owns files: atomic writes, the folder of a run, and older formats."""
