kinds: [rmst]
times: null
causes: null
points: null
