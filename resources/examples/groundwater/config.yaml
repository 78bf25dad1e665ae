# MODFLOW 6 is calibrated on the days up to 210, and forecasts the effect of a new well. README.md tells more.
seed: 1
cycles: {start: 0, end: 390}
model:
  command: mf6
  static: [mfsim.nam, aquifer.*]
  templates: [conductivity.npf, recharge.rch]
  outputs:
    heads: {file: heads.csv, units: m}
    sites: {file: sites.csv, units: m}  # not observed, and so only predicted
    river: {file: river.csv, units: m3/day}
  timeout: 1 minute
parameters:
  k:
    mean: 10
    std: 8
    transform: log
    length: 800
    units: m/day
    format:
      kind: text
      arrays: [{name: k, dimensions: [y, x]}]
      dimensions: {y: {size: 20, first: 1950, step: -100}, x: {size: 30, first: 50, step: 100}}
  recharge: {mean: 3.0e-4, std: 1.0e-4, transform: log, units: m/day}
ensemble: {size: 100}
twin: {seed: 0}
observations:
  wells: {files: well_visits.csv, stations: wells.csv, output: heads, error: 0.05, synthetic: {}}
  gauge: {files: gauge_visits.csv, output: river, position: none, error: 100, synthetic: {}}
smoother: {method: esmda, iterations: [27, 9, 3, 1]}  # the first steps are the smallest
jobs: {members: 25}
