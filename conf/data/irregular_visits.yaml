defaults: [scenario, _self_]
scenario: irregular_visits
