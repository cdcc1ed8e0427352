"""A model as users see it: its predictions, their scores, its spectrum and its figure."""
