"""Dense optical flow: RAFT or DIS finds the match, a photometric polish makes it precise."""
