"""The posterior over attacks, which `Monitor` and the method `persistent` share.

A hypothesis gives each input a shape, such as off or a bias. `update.take` brings the hypotheses and their
probabilities up to date with one sample, in five stages:

1. `prior` has the shapes and the odds of their transitions, and `endings` makes those transitions.
2. `proposals` runs likelihood-ratio tests, `suspects` turns them into odds, and `births` makes hypotheses of
   the attacks that they suggest, with the filters of `children`. `search` says which to try.
3. `weights` multiplies each hypothesis's weight by its likelihood, with the noise model of `noise`.
4. `reduction` merges the hypotheses that agree and keeps the likeliest, and `marginals` sums them by input.
5. `alarms/verdict.py` raises and clears alarms by two thresholds on the probability.

docs/posterior.md gives the equations, and tests/posterior/reference.py has them in plain NumPy.
"""
