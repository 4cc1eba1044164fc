"""Profile likelihoods: χ² minimised over all other free parameters."""
