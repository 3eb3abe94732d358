defaults: [scenario, _self_]
scenario: illness_death_bursts_in_days
