cycles: {start: 2025-01-01 12:00, end: 2025-01-01 12:05, every: 1 minute}
model:
  command: python rod.py settings.txt {input} {output}
  templates: [settings.txt]  # copied to each member's folder, with its {placeholders} filled
  timeout: 1 minute
state: [temperature]
parameters:
  diffusivity: {mean: 1.0e-4, std: 0.4e-4, bounds: [0, 3.0e-4], transform: logit, units: m2 s-1}
ensemble:
  size: 12
  first_guess: start.nc
  perturb: {temperature: {std: 4, length: 30 cm}}
noise:
  temperature: {std: 0.1, length: 30 cm, time: 2 minutes}
twin: {parameters: {diffusivity: 1.6e-4}}
observations:
  thermometers: {variable: temperature, error: 0.3, synthetic: {stride: 5}}
