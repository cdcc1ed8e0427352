# For trying a set-up out, not for results.
defaults: [cpu, _self_]
steps: 20
refine: 2
