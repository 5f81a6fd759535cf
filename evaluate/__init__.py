"""The scripts behind the published figures. Run each from a checkout, with `python -m`."""
