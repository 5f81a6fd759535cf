__version__ = "1.1.0"
"""The installed release."""
