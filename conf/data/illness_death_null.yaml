defaults: [scenario, _self_]
scenario: illness_death_null
