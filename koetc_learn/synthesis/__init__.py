"""The LMIs, their differentiable layers and the certificate."""
