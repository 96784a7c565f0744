"""`evaluate`: measuring the false alarms and delays of bundles and baselines on labelled recordings.

A `Trial` is a recording with its labels, and a `Method` is a bundle or a baseline. `run_trials` plays each trial to
each method and keeps a `Tally` for the pair. `summarise` turns the tallies into the JSON of docs/evaluate.md, from
which the text and the HTML report are written.
"""
