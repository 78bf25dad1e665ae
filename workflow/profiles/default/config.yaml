# The jobs are short and alike, so solving an integer programme to choose among them would only cost time.
scheduler: greedy
drop-metadata: true
# The outputs of a failed job can stay, since a file that exists is whole.
keep-incomplete: true
