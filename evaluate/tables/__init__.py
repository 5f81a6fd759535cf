"""The docs' tables, made from the results."""
