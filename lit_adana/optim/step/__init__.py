"""How a step is carried out: its kernels, precision, clipping and hooks. `rules` has what it computes."""
