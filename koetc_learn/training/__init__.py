"""End-to-end training. Read `stages.py` first.

What the heuristics earn, as the rise of `messages * cost**0.7` when they are taken out. These are means over two seeds
of five benchmark plants, under the static and the Lyapunov trigger, and noise alone moves them by 2 %. Parts in one
entry were taken out together.

- starts like the episodes' beginnings, and no surcharge on the messages in the loss: 4 and 10 %
- taming runaway runs, absorbing the gain layer's correction, validating a generation's best: 1 and 10 %
- the blurred settling band, and exploration that fades: 2 and 2 %
- the heavier `decay` under the Lyapunov trigger: 9 % on three plants
- the slower pace for many states: 2 % on `pendulum_ring`
- jittered starts, or the price of close calls: a run is lost on `polynomial`
- under the predictive hold, small spare features: 9 % of the messages; the slow dictionary: 9 % of the cost; the lower
  ridge and the choice between two fits: 26 and 11 % of the messages on `slow_manifold`
- with an observer, setting a few trials right by a known candidate, levelling runs by their error, and a generation's
  best: 11 % of the messages on four rigs
- the region's yielding to the messages: 1.4 times the baseline's messages on `slow_manifold`

These made nothing better: returning to the best checkpoint, a growing weight on safety, keeping hard starts in the
refinement, a smooth count of the messages, and a local search for a region's failures.
"""
