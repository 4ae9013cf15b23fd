"""The solvers' forms for `on_device=True`: data-parallel methods in plain JAX, one to a file.

Each gets arguments that its public function has checked, and runs its loops in `sealed`.
"""
