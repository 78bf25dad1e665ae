# The demo: a twin experiment on two-dimensional turbulence. It needs no data.
output: ../results
seed: 1
cycles: {start: 0, end: 4, every: 0.5}
model:
  builtin: vorticity
  step: 0.25
state: [vorticity]
grid: {periodic: [x, y]}
ensemble:
  size: 16
  perturb: {vorticity: {std: 2, length: 4}}
  spin_up: 10
noise:
  vorticity: {std: 0.2, length: 4, time: 1}
twin: true      # one more member is the truth
free_run: true  # the same members with no analysis, to compare with
observations:
  stations: {variable: vorticity, error: 1, synthetic: {count: 200, per_cycle: 2}}
  withheld: {variable: vorticity, error: 0.1, synthetic: {count: 100}, use: verify}
analysis:
  scheme: sqrt
  localisation: {radius: 10}
  inflation: auto
smoother: {lag: 2}
jobs: {members: 1, cycles: 1}
