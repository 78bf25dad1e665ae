cycles: {start: 2000-01-31, end: 2000-02-20, every: 5 days}
model:
  command: >
    veros run acc.py -s runlen {seconds}
    -s restart_input_filename {input} -s restart_output_filename {output}
  timeout: 5 minutes
state:
  temp: {name: core/temp, dimensions: [xt, yt, zt, time_level], land: 0, units: degC}
grid:
  file: grid.nc
  ghost_cells: {xt: 2, yt: 2}
  select: {time_level: tau}  # the restart's own variable says which level is the present
ensemble:
  size: 12
  first_guess: start.h5
  perturb: {temp: {std: 0.5, length: 1200 km, vertical_length: 1500 m}}
noise:
  temp: {std: 0.03, length: 1200 km, vertical_length: 1500 m, time: 10 days}
twin: true
free_run: true
observations:
  floats: {variable: temp, error: 0.1, synthetic: {count: 600}}
analysis:
  localisation: {radius: 1600 km}
