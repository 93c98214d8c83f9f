"""Learning priors from samples, and `decide`, which sits here because one of its rules learns."""
