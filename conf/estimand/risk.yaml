kinds: [risk]
times: null
causes: null
points: null
