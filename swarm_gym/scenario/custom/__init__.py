"""Users' own swarm models: their forces as plain data, and what is derived from that."""
