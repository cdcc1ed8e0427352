defaults:
  - shared: [base]
  - _self_

hydra:
  help:
    header: |-
      Regenerate the paper's results and figures, and compare them with the printed ones.
        koetc reproduce out=paper
