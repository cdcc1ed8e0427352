"""Small helpers with no control theory in them."""
