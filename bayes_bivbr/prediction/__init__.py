"""From forecasts to members. `members.py` has the paper's three steps, and `job.py` runs them.

A *report* is an observation of a predicted day. A *condition* is any value that members are drawn
given: a forecast or a report.
"""
