"""Where a density's mass lies: walkers, optimisers, Markov chains and weighted draws."""
