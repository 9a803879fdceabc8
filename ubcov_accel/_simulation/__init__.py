"""Monte Carlo studies: draw replicates, compare each with the truth, and tally the outcomes."""
