"""The LMIs: their differentiable layers, the backends, and the certificates."""
