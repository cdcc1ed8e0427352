# Trains for a large region of attraction too.
defaults: [default, _self_]
region: 1.0
