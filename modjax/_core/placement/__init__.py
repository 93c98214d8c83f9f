"""Where the symbols of a link go, by gradient descent. JAX alone runs this."""
