"""What a run's statistics say: the findings, the summary, the figures, the page and the CF file of estimates.

`evidence` reads the statistics, and `findings` and `summary` judge them. `series` and `maps` choose the
numbers of each figure, `drawing` turns those into matplotlib figures, and `page` and `comparison` put the
figures on a page. Only those last three need matplotlib.
"""
