"""What `perturbopt` and `scheduling` share. It is private, imports neither, and loads no JAX."""

__version__ = "0.2.0"
