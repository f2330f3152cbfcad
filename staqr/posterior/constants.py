"""The thresholds of convergence."""

LEAST_ESS = 400  # puts a mean's Monte Carlo error at a twentieth of its posterior deviation
MOST_RHAT = 1.02  # converged chains of that ESS seldom exceed it, even over many parameters
MOST_WATCHED = 500  # coefficients of a term that is not tabulated; all would take too long
TORN = 0.05  # share of a mixture's effects that is not awaited: groups torn between clusters
