"""That method applied to swarm defence: solving, checking and analysing plans."""
