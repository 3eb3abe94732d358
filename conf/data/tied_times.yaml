defaults: [scenario, _self_]
scenario: tied_times
