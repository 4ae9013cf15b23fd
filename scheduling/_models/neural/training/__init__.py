"""Training of both networks. Only this part of the folder imports JAX."""
