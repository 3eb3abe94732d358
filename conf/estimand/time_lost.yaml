kinds: [time_lost]
times: null
causes: null
points: null
