"""Error bars, and the choice of a regularisation weight."""
