# The arguments of SurvivalData and its from_intervals, which every option of the group `data` shares.
time: time
event: event
treatment: treatment
covariates: null # by default every other column
censored: 0
reference: null
weights: null
clusters: null
folds: null
missing: impute
start: null
end: null
date_format: null
time_unit: null
strata: null # of a stratified randomisation
settled: null # columns whose doubts you have looked into
id: null
exclude: null
categorical: null
causes: null # name and pool: '+data.causes={death:[1,2]}'
drop_incomplete: false
join: null # the path of a second file, matched on id
entry: null # delayed entry (left truncation)
landmark: null
visits: null # the path of a second file, with id, visit_time and the time-varying covariates
visit_time: null
deviation: null # when each subject left the arm's strategy and is artificially censored, for a per-protocol effect
treatment_start: null # in place of an arm: when each subject started, for strategies over time
recurrences: null # the path of a second file, with a row for each event that does not end follow-up
recurrence_time: null
recurrence_cause: null
recurrence_count: null # the column that says how many events a row stands for
nonfatal: null # the event columns, codes or ADTTE parameters that happen once and do not end follow-up
planned_end: null # a column, or one time; the tipping point then shifts only drop-out
administrative: null # or else the censoring codes that mean that the study ended
stop: null # with start and id: the file has a row for each interval
strategy: per_protocol # for intervals; initial ignores changes of treatment
recurrent: null # for intervals: the codes, or the event columns, that do not end follow-up
first_event: false # for intervals: end follow-up at the first event
where: {} # keep only some rows: +data.where.PARAMCD=OS
