defaults: [scenario, _self_]
scenario: starting_at_visits
