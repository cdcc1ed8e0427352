defaults:
  - shared: [base, problem, gain, tuning, evaluation]
  - _self_
  - plant: pendulum
  - dictionary: autoencoder
  - objective: default
  - trainer: cpu
  - experiment: dictionaries
  - launcher: null

seeds: [0, 1, 2]
through_plant: false
operating_point: null
shards: 1
shard: 0

hydra:
  help:
    header: |-
      Compare settings over seeds. Run it again with the same out to go on from the finished cells.
        koetc ablate plant=polynomial out=ablation
        koetc ablate plant=duffing experiment=noise launcher=joblib shards=2 shard=0,1
