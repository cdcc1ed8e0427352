"""Models from data: the lifted fit, the observer and the surrogate."""
