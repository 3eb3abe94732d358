defaults: [scenario, _self_]
scenario: delayed_entry
