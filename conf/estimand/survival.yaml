kinds: [survival]
times: null
causes: null
points: null
