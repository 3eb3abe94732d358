defaults: [scenario, _self_]
scenario: paper_independent
