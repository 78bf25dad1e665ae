output: results
seed: 1
cycles: {start: 0, end: 5, every: 0.05}
model:
  builtin: lorenz96
  options: {size: 40, forcing: 8}
state: [x]
grid: {periodic: [i]}
ensemble:
  size: 10
  perturb: {x: {std: 1}}
twin: true
observations:
  everywhere: {variable: x, error: 1, synthetic: {stride: 1}}
analysis:
  scheme: sqrt
  localisation: {radius: 14.56}
smoother: {lag: 10}
jobs: {members: all, cycles: 500}
