"""FuDGE and JFGL: objectives, CVXPY declarations, fits and paths."""
