defaults:
  - shared: [base]
  - _self_
  - plant: air_heater

seed: 0
collect:
  episodes: 1
  steps: 3000
noise: 0.0
disturbance: 0.0

hydra:
  help:
    header: |-
      Write a log of a simulated plant, to try the other commands on. out is a folder, or a file ending in .csv.
        koetc collect plant=air_heater out=heater.csv
        koetc collect plant=pendulum collect.episodes=100 collect.steps=25 out=pendulum.csv
