"""The simulator. `Simulator` is the one way in, and `state` says where each entry lies."""
