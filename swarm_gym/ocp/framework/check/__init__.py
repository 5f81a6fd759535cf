"""The minimum principle for any problem, and the verdict."""
