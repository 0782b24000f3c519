name: grf
lags: 48  # how far S2 is matched, at most half the shortest side
