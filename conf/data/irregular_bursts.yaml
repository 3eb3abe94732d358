defaults: [scenario, _self_]
scenario: irregular_bursts
