# The jobs are alike and short: solving an integer program to choose among them only costs time.
scheduler: greedy
drop-metadata: true
# A file that exists is whole, even if its job then failed.
keep-incomplete: true
