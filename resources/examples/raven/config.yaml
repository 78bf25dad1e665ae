# One-day forecasts of the Salmon River's discharge, through a spring flood. README.md tells more.
seed: 1
cycles: {start: 1990-04-01, end: 1990-08-01, every: 1 day}
model:
  command: raven salmon -o out/
  templates: [salmon.rvi, salmon.rvp]
  static: [salmon.rvh, salmon.rvt, weather.nc]
  options: {melt_factor: 3.5}  # mm/day/K
  input: salmon.rvc
  output: out/solution.rvc
  timeout: 1 minute
state:
  soil: {bounds: [0, 529]}  # the production store, and its capacity in salmon.rvp
  routing: {bounds: [0, null]}
  snow: {bounds: [0, null]}
  outflow: {bounds: [0, null]}
  discharge: {bounds: [0, null]}
ensemble:
  size: 20
  first_guess: start.rvc
  format: {read: solution.py:read, write: solution.py:write}
  perturb: {soil: {std: 30}, routing: {std: 10}, snow: {std: 30}}
noise:
  soil: {std: 3}
  routing: {std: 5, time: 8 days}
  snow: {std: 2}
observations:
  # A day's mean is known when the day is over, and so is compared with the forecast for that moment.
  gauge: {files: gauge.csv, variable: discharge, time_shift: 1 day}
analysis:
  inflation: none  # the noise keeps up the spread
  outliers: none  # a flood that the model missed is no gross error
free_run: true
jobs: {members: all, cycles: 100}
