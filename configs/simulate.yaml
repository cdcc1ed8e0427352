defaults:
  - shared: [base, evaluation]
  - _self_
  - plant: none
  - launcher: null

controller: null
imports: []
link:  # in place of those settings of the controller's own link
  loss: null
  burst: null
  delay: null
  acknowledged: null
  lost_acknowledgements: null

hydra:
  help:
    header: |-
      Run a saved controller on a plant or, with none, on its surrogate.
        koetc simulate controller=run/controller.safetensors plant=pendulum
