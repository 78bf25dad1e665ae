output: results
seed: 1
cycles: {start: 0, end: 20, every: 0.25}
model:
  builtin: lorenz63
state: [x, y, z]
ensemble:
  size: 50
  perturb: {x: {std: 1.414}, y: {std: 1.414}, z: {std: 1.414}}
twin: true
observations:
  x: {variable: x, error: 1.414, synthetic: {per_cycle: 1}}
  y: {variable: y, error: 1.414, synthetic: {per_cycle: 1}}
  z: {variable: z, error: 1.414, synthetic: {per_cycle: 1}}
analysis:
  scheme: stochastic
smoother: {lag: 4}
jobs: {members: all, cycles: 500}
