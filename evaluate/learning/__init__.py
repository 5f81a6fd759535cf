"""Which learners and which helps work."""
