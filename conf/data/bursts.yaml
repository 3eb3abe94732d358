defaults: [scenario, _self_]
scenario: bursts
