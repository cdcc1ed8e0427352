# Maximises gamma* and nothing else. It games the certificate, and is here to show that.
defaults: [default, _self_]
gamma: 1.0
cost: 0.0
transmissions: 0.0
residual: 0.0
decay: 0.0
coverage: 0.0
reconstruction: 0.0
safeguards: false
