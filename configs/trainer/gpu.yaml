defaults: [cpu, _self_]
device: gpu
