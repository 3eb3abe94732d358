defaults: [scenario, _self_]
scenario: starting
