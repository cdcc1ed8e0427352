defaults:
  - shared: [base]
  - _self_

controller: null
imports: []
format: onnx  # or c
precision: float32  # of C; or float64
name: koetc  # of C's files and functions
sequence: false  # whether C's messages carry a sequence number
checksum: false  # and a CRC
timeout: null  # steps of silence, after which C's actuator applies the fallback
fallback: null
skip_spikes: false  # whether a single outlier counts as missing
on_a_plant: false  # whether the ONNX graph also takes present and applied

hydra:
  help:
    header: |-
      Write one step of a saved controller's loop as C or ONNX. out is a folder, or a file ending in .onnx.
        koetc export controller=run/controller.safetensors format=c out=firmware
        koetc export controller=run/controller.safetensors out=controller.onnx
