defaults:
  - shared: [base, evaluation]
  - _self_
  - plant: none
  - launcher: null

controller: null
imports: []

hydra:
  help:
    header: |-
      Run a saved controller on a plant or, with none, on its surrogate.
        koetc simulate controller=run/controller.safetensors plant=pendulum
