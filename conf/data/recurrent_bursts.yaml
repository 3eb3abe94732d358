defaults: [scenario, _self_]
scenario: recurrent_bursts
