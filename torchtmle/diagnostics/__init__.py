"""Tables that say how far the data support an estimate. None of them has a row for each subject."""
