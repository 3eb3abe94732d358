defaults: [scenario, _self_]
scenario: recurrent_bursts_in_days
