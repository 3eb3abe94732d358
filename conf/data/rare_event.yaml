defaults: [scenario, _self_]
scenario: rare_event
