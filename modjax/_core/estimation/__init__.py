"""Learning a link's priors from its samples."""
