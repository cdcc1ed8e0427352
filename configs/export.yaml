defaults:
  - shared: [base]
  - _self_

controller: null
imports: []

hydra:
  help:
    header: |-
      Write one step of a saved controller's loop as ONNX. out is a folder or a file ending in .onnx.
        koetc export controller=run/controller.safetensors out=controller.onnx
