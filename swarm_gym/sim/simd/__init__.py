"""Packs: SIMD values for Numba, so that kernels read like the equations and always vectorise.

A pack holds one number, or one 3-vector, for each agent of a block of consecutive agents.
`+ - * /` work lane by lane; scalars broadcast over lanes and numbers over vector components.
Arrays are laid out (agents,) or (3, agents), with the agent axis padded to whole blocks.

A tile is a pack that is TILE layers deep, each layer with one agent in every lane. Against a block
it forms TILE × lanes pairs at once, which hides the latency of the arithmetic. A loop that needs
twice the registers takes half a tile. A long chain of arithmetic takes a run: RUN packs from a row.
"""
