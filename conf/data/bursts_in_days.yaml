defaults: [scenario, _self_]
scenario: bursts_in_days
