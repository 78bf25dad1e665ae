# The jobs are alike and short: solving an integer program to choose among them only costs time.
scheduler: greedy
drop-metadata: true
