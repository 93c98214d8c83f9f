"""Random numbers: the simulator's generator, and noise for a JAX key. Only JAX runs these."""
